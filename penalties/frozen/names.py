"""The methods' names, for callers that must not import the solvers."""

from quasigrad.penalties.frozen.rules import RULES

METHOD_NAMES = ("auto", *RULES, "penalty", "shifted-penalty", "adaptive-cg", "adaptive-gradient")
