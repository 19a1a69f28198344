"""Export any case that ANDES can run as a linear case for wadc-hil.

    python andes_export.py grid.raw grid.npz --dyr grid.dyr --converters 7 8
    hil init my.toml --case grid.npz

ANDES holds a grid as T dx/dt = f(x, y) and 0 = g(x, y), where g begins with the power that each bus
lacks. The script eliminates y, and with it every state whose T is 0. The sites are the machines'
buses, unless you name others. `hil init` chooses among the sites and among the converters.
"""

import argparse
import sys
from pathlib import Path

import andes
import numpy as np
from andes.shared import matrix

SHORT_LAG_S = 1e-4


def initialised(case: str, dyr: str | None) -> andes.System:
    """`case` is a file, or one that ANDES ships, such as kundur/kundur_full.xlsx."""
    try:
        path = case if Path(case).is_file() else andes.get_case(case)
    except FileNotFoundError:
        sys.exit(f"there is no case {case}")
    system = andes.load(path, addfile=dyr, no_output=True, default_config=True)
    if system is None or not system.PFlow.run():
        sys.exit(f"ANDES could not read {case}, or solve its power flow")
    system.TDS.init()
    # Loads take their dynamic form only from time 0, and limiters their flags only in a step.
    system.TDS.itm_step()
    system.j_update(system.exist.pflow_tds)
    return system


def linear_case(system: andes.System, sites: list, converters: list) -> dict:
    dae, bus, loads = system.dae, system.Bus, system.PQ
    blocks = [[dae.fx, dae.fy], [dae.gx, dae.gy]]
    slopes = np.block([[np.array(matrix(each)) for each in row] for row in blocks])

    def rows(variable: andes.core.Algeb, buses: list) -> np.ndarray:
        """A column for each bus, with a 1 in the row of its P (for angles) or Q (for voltages)."""
        return np.eye(len(slopes))[:, dae.n + variable.a[bus.idx2uid(buses)]]

    drawn = rows(bus.a, loads.bus.v) * loads.Ppf.v + rows(bus.v, loads.bus.v) * loads.Qpf.v
    drawn = drawn[:, loads.u.v == 1]
    inputs = np.hstack([-rows(bus.a, converters), -rows(bus.v, converters), drawn])
    lags = np.r_[dae.Tf, np.zeros(dae.m)]
    x = np.flatnonzero(lags)
    y = np.flatnonzero(lags == 0)
    # A filter of zeros leaves a state that no algebraic equation holds. This makes it a short lag.
    loose = y[~slopes[np.ix_(y, y)].any(axis=0)]
    slopes[loose, loose] = -SHORT_LAG_S
    driven = np.hstack([slopes[:, x], inputs])
    try:
        follows = -np.linalg.solve(slopes[np.ix_(y, y)], driven[y])
    except np.linalg.LinAlgError:
        sys.exit("its algebraic equations are singular, so it has no state-space form")
    rates = (driven[x] + slopes[np.ix_(x, y)] @ follows) / lags[x, None]
    angles = rows(bus.a, sites)[y].T @ follows
    parts = np.cumsum([len(x), len(converters), len(converters)])
    return {
        "version": 1,
        "nominal_hz": float(system.config.freq),
        "sites": [f"N{number}" for number in sites],
        "converters": [f"VSC{number}" for number in converters],
        "angles": bus.a.v[bus.idx2uid(sites)],
        **dict(zip(("A", "Bp", "Bq", "Bload"), np.hsplit(rates, parts), strict=True)),
        **dict(zip(("C", "Dp", "Dq", "Dload"), np.hsplit(angles, parts), strict=True)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case")
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--dyr")
    parser.add_argument("--converters", nargs="+", required=True, metavar="BUS")
    parser.add_argument("--sites", nargs="+", metavar="BUS")
    options = parser.parse_args()
    system = initialised(options.case, options.dyr)
    known = {str(number): number for number in system.Bus.idx.v}
    at_machines = system.SynGen.get("bus", system.SynGen.get_all_idxes())
    sites = options.sites or [name for name, number in known.items() if number in list(at_machines)]
    if unknown := [name for name in (*sites, *options.converters) if name not in known]:
        sys.exit(f"{options.case} has no bus {unknown[0]}")
    buses = ([known[name] for name in names] for names in (sites, options.converters))
    arrays = linear_case(system, *buses)
    np.savez_compressed(options.out, **arrays)
    print(f"Wrote {options.out}: {len(arrays['A'])} states, in pu of {system.config.mva:g} MVA")


if __name__ == "__main__":
    main()
