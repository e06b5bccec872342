"""Five published problems of the PEtab benchmark collection, searched from their bounds alone."""

import time

import gpopinf
from benchmarks.cases import PUBLIC, print_header, print_row

# −log L at each problem's nominal parameters, which are the best that are known.
REFERENCES = {
    "Bruno_JExpBot2016": -46.69,
    "Boehm_JProteomeRes2014": 138.22,
    "Sneyd_PNAS2002": -319.79,
    "Crauste_CellSystems2017": 190.96,
    "Brannmark_JBC2010": 141.89,
}


def published(*names: str) -> None:
    print_header("PEtab, with quick intervals", "Problem", "Parameters", "−log L", "Reference", "CPU s")
    for name in names or REFERENCES:
        for path in (PUBLIC / "petab" / name).glob("*.yaml"):
            began = time.process_time()
            summary = gpopinf.summary(gpopinf.estimate(path, intervals="quick"))
            found, seconds = -summary["log_likelihood"], time.process_time() - began
            print_row(name, len(summary["parameters"]), f"{found:.2f}", f"{REFERENCES[name]:.2f}", seconds)
