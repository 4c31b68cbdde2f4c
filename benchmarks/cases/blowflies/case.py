"""The model of examples/assessments/blowflies.py.

The reference is what independent.py prints, with Monte Carlo errors of 0.04 to 0.10 sd.
"""

from benchmarks.case import example, folder_with

FOLDER = folder_with("blowflies.csv")
REFERENCE = {
    "P": (3.162, 0.484),
    "delta": (0.1703, 0.0113),
    "N0": (731.7, 36.8),
    "sigma_p": (1.55, 0.127),
    "sigma_d": (0.7545, 0.0865),
    "sigma_y": (0.02064, 0.0111),
}


def build():
    return example("blowflies").build(FOLDER)
