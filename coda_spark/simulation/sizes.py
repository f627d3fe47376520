"""The paper's sizes, which the command's help shows without loading anything else."""

PAPER_PATIENTS = (10_746, 7_402)  # in MIMIC-III and in eICU
SCENARIO_NUMBERS = [1, 2, 3, 4, 5]
