import csv

import pytest
from control.problems import control_problem, regulator, solved

from quasigrad.problem.errors import ProblemError, QuasigradError
from quasigrad.services.cli.trajectories import print_trajectories, write_trajectories


def changed(path, value):
    content = table = regulator()
    *parents, key = path.split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
    table[key] = value
    return content


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("minimize", "x**2 + u**2", r"minimize: this changes with time.*integral"),
        ("minimize", "final(u)", r"character 1: final takes states"),
        ("minimize", "integral(integral(u))", "cannot hold another"),
        ("minimize", "integral(u, t)", "takes 1 argument"),
        ("minimize", "mean(u)", "has no mean"),
        ("minimize", "integral(k)", "'k' is not defined"),
        ("minimize", "integral(gian * u)", "Did you mean 'gain'"),
        ("minimize", "integral([1, 2] * u)", "vector of size 2"),
        ("maximize", "final(x)", "give one of"),
        ("subject_to", ["x <= final(x)"], r"subject_to\[0\].*not both"),
        ("variables", {"y": {}}, r"\[control.controls\]"),
        ("parameters.x", 1, "control.states.x: this name is already declared"),
        ("control.horizon", 0, "control.horizon: Input should be greater than 0"),
        ("control.horizn", 1, "Did you mean 'horizon'"),
        ("control.max_pieces", 10**6, "control.max_pieces"),
        ("control.states.x.rate", "final(x)", "control.states.x.rate: a rate cannot use"),
        ("control.states.x.rate", "[1, 2]", "size 2, but x has size 1"),
        ("control.states.x.initial", [1, 2], "needs size = 2"),
        ("control.states.x.inital", 1, "Did you mean 'initial'"),
        ("control.controls.u", {"lower": 2, "upper": 1}, "no value lies between"),
        ("control.controls.u.max_move", 1, "make it a state"),
        ("control.controls.u.size", 501, "the limit is 500"),
        ("control.controls.a b", {}, "cannot stand in a formula"),
        ("control.definitions", {"a": "b", "b": "x"}, "control.definitions.a.*those above it"),
    ],
)
def test_a_wrong_file_gets_the_place_and_the_cause(path, value, message):
    with pytest.raises(ProblemError, match=f"^plan.toml: .*{message}"):
        solved(changed(path, value))


def test_a_formula_that_loses_its_value_is_named_with_the_time():
    with pytest.raises(ProblemError, match=r"control\.states\.y\.rate: .* no finite value at t = 0\.5"):
        solved(control_problem("final(y)", {"x": (0.5, "u"), "y": (0, "sqrt(x)")}, start=-1))


def test_a_method_for_other_problems_is_refused():
    with pytest.raises(QuasigradError, match="adaptive-cg"):
        solved(regulator(), method="morrison-a")


def test_trajectories_are_printed_in_brief_and_written_in_full(tmp_path, capsys):
    solution = solved(regulator()).to_dict()
    print_trajectories(solution)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    assert rows["Status"] == ["converged"]
    assert (rows["t"][4], rows["x"][0], rows["x"][-1][:5]) == ("0.5", "1", "0.648")

    write_trajectories(solution, tmp_path / "plan.csv")
    with (tmp_path / "plan.csv").open() as file:
        written = list(csv.DictReader(file))
    assert [float(row["t"]) for row in written] == solution["times"]
    assert [float(row["u"]) for row in written] == solution["x"]["u"]
    with pytest.raises(QuasigradError, match="cannot be written"):
        write_trajectories(solution, tmp_path / "absent" / "plan.csv")
