"""Draw the pictures of the manual, and redraw the figures of the two source papers.

python docs/figures.py FOLDER
"""

import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpuinv as gi

GAMMA = gi.Gamma(mean=1, scv=4)
RATES = np.array([0.6, 0.9, 1.2, 1.5, 1.1, 0.8, 0.5])


def newark(figure):
    schedule = files("gpuinv") / "examples" / "newark_departures.csv"
    queue = gi.PiecewiseMG1.from_csv(schedule, gi.Erlang(k=9, mean=1.8))
    t, x = np.linspace(240, 1440, 601), np.linspace(0, 120, 300)
    ax = gi.plot.tail_map(queue, t, x, figure.subplots())
    hours = np.arange(4, 25, 2)
    ax.set_xticks(60 * hours, [f"{hour:02}:00" for hour in hours])
    ax.set(xlabel="Newark departures, 15 April 2013", ylabel="runway backlog x (minutes)")


def curves(ax, along, values, labels, **settings):
    for line, label in zip(values, labels, strict=True):
        ax.plot(along, line, label=label)
    ax.set(**settings)
    ax.legend(framealpha=1)


def paper_1994(figure):
    """Figures 1 to 5 of Choudhury, Lucantoni and Whitt (1994)."""
    axes = figure.subplots(2, 3).ravel()
    queue, x, n = (
        gi.MG1(0.8, GAMMA, initial_customers=10),
        np.geomspace(0.1, 100, 200),
        np.arange(41),
    )
    busy = [*queue.busy_period(served=[1, 5, 25]).sf(x), queue.busy_period().sf(x)]
    labels = ["1 served", "5 served", "25 served", "any number"]
    curves(
        axes[0],
        x,
        busy,
        labels,
        title="1. Busy period",
        xlabel="x",
        ylabel="P(B > x)",
        xscale="log",
    )
    laws = {
        "exponential": gi.Exponential(mean=1),
        "Erlang 4": gi.Erlang(k=4, mean=1),
        "gamma 1/4": GAMMA,
    }
    at_5 = [
        gi.MG1(0.8, law, initial_customers=10).queue_length(5).pmf(n[:26]) for law in laws.values()
    ]
    curves(
        axes[1],
        n[:26],
        at_5,
        laws,
        title="2. Queue at t = 5, from 10",
        xlabel="n",
        ylabel="P(Q = n)",
    )
    later = [*queue.queue_length([1, 5, 100]).pmf(n), queue.queue_length().pmf(n)]
    labels = ["t = 1", "t = 5", "t = 100", "steady state"]
    curves(
        axes[2],
        n,
        later,
        labels,
        title="3. Queue over time, from 10",
        xlabel="n",
        ylabel="P(Q = n)",
    )
    x = np.linspace(0, 100, 300)
    overload = gi.MG1(1.5, GAMMA).workload([2, 10, 50]).sf(x)
    labels = ["t = 2", "t = 10", "t = 50"]
    curves(
        axes[3], x, overload, labels, title="4. Workload at load 1.5", xlabel="x", ylabel="P(W > x)"
    )
    found = (
        gi.MG1(0.8, laws["exponential"], initial_customers=10)
        .queue_at_arrival([1, 2, 10, 100])
        .pmf(n)
    )
    labels = ["j = 1", "j = 2", "j = 10", "j = 100"]
    curves(
        axes[4],
        n,
        found,
        labels,
        title="5. Queue at arrival j, from 10",
        xlabel="n",
        ylabel="P(Q = n)",
    )
    axes[5].remove()


def paper_1995(figure):
    """The seven-interval figures of Choudhury, Lucantoni and Whitt (1995)."""
    cases = [(10, 1, "linear"), (10, 10, "linear"), (100, 10, "log"), (100, 100, "log")]
    for ax, (length, x, scale) in zip(figure.subplots(2, 2).ravel(), cases, strict=True):
        queue = gi.PiecewiseMG1([length] * 7, RATES, GAMMA, initial_workload=GAMMA)
        t = np.linspace(0, 7 * length, 701)[1:]
        ax.plot(t, queue.workload(t).sf(x, rtol=1e-4), color="black", label="P(W(t) > x)")
        for j, rate in enumerate(RATES):
            start, held = j * length, np.linspace(0, min(2, 7 - j) * length, 100)[1:]
            kept = gi.PiecewiseMG1([np.inf], [rate], GAMMA, initial_workload=queue.workload(start))
            ax.plot(
                start + held,
                kept.workload(held).sf(x, rtol=1e-4),
                "C0:",
                label="_" * j + "rate held",
            )
            steady = gi.MG1(rate, GAMMA).workload().sf(x, rtol=1e-4) if rate < 1 else 1
            ax.plot([start, start + length], [steady] * 2, "C1--", label="_" * j + "steady state")
        ax.set(title=f"Intervals of {length}, x = {x}", xlabel="t", yscale=scale)
        ax.set_ylim(bottom={"linear": 0, "log": 1e-2 if x == 10 else 1e-7}[scale])
    ax.legend(frameon=False)


def draw(folder):
    for picture, size in ((newark, (9, 4.6)), (paper_1994, (12, 7)), (paper_1995, (10, 7))):
        figure = Figure(figsize=size, dpi=100, layout="constrained")
        picture(figure)
        figure.savefig(Path(folder) / f"{picture.__name__}.png")


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else ".")
