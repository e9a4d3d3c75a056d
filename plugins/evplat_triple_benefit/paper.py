"""The paper's experiments."""

from evplat import Paper

PAPER = Paper("triple-benefit", "Ren et al. (2021)", lambda full: [])
