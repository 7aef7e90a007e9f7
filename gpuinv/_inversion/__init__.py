"""Complex analysis: rules, their refinement, and the inverters built from them."""
