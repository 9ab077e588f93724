"""A short tour on bundled data: python -m parasurv. With --compile, it fills the cache instead."""

import argparse
import os
import warnings

from parasurv import Weibull, datasets, rehearsal
from parasurv.runtime import cache, compiler


def tour() -> None:
    """Fit, penalise and predict, and print each step."""
    lung = datasets.load("lung")
    formula = "Surv(time, status) ~ age + sex + ph.ecog"
    model = Weibull.from_formula(formula, data=lung)
    print(f'>>> model = Weibull.from_formula("{formula}", data=datasets.load("lung"))')
    print(">>> model.fit().summary()", model.fit().summary(), sep="\n")
    print("\n>>> model.fit_regularized(alpha=0.1).summary()")
    print(model.fit_regularized(alpha=0.1).summary())
    print("\n>>> model.fit_path().summary()", model.fit_path().summary(), sep="\n")
    print('\n>>> model.fit().predict(lung.head(3), which="survival", times=[180, 365])')
    print(model.fit().predict(lung.head(3), which="survival", times=[180, 365]).round(3))


def compile_all() -> None:
    """Compile the kernels into the cache, and name each job on the way."""
    if not compiler.has_internals():
        raise SystemExit("Nothing can be cached with this Numba, or under NUMBA_DISABLE_JIT.")
    if (folder := cache.writable_folder()) is None:
        raise SystemExit("No folder for the cache is writable. Set NUMBA_CACHE_DIR to one that is.")
    os.environ["PARASURV_COMPILE"] = "always"
    for title, job in rehearsal.jobs():
        print(f"Compiling {title}", flush=True)
        with warnings.catch_warnings(action="ignore"):  # They would be about the made-up data.
            job()
    print(f"The kernels are in {folder}")


def main() -> None:
    """Do what the command line asks."""
    parser = argparse.ArgumentParser("python -m parasurv", description="Show a short tour.")
    parser.add_argument(
        "--compile", action="store_true", help="compile the kernels now, for an image or a server"
    )
    if parser.parse_args().compile:
        compile_all()
    else:
        tour()


if __name__ == "__main__":
    main()
