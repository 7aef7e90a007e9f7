"""What every layer shares: results, tolerances, argument checks and progress."""
