"""The model of examples/assessments/blowflies.py."""

from benchmarks.case import example, folder_with

FOLDER = folder_with("blowflies.csv")


def build():
    return example("blowflies").build(FOLDER)
