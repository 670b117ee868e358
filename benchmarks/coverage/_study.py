"""What the Monte Carlo studies share: their command line, their tables, and what covering means."""

import argparse

from benchmarks.harness import print_table


def covers(table, truth, prefix=""):
    lower, upper = (table[prefix + end].to_numpy() for end in ("lower", "upper"))
    return (lower <= truth) & (truth <= upper)


def show(title, heads, rows):
    print(f"\n### {title}\n")
    print_table(heads, [[f"{x:.3f}" if isinstance(x, float) else x for x in row] for row in rows])


def run_studies(title, description, studies):
    """Run the named studies, or all. `studies` maps a name to (function, its simulations)."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    parser.add_argument("--share", type=float, default=1.0, help="scales the simulations")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(studies):
        parser.error(f"there is no study {min(unknown)!r}")
    print(f"\n## {title}")
    for name in arguments.studies or studies:
        study, simulations = studies[name]
        study(max(round(simulations * arguments.share), 5))
