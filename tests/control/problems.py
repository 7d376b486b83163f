from quasigrad.penalties.control.solve import solve_control


def control_problem(cost, states, subject_to=(), horizon=1, parameters=None, **control):
    """`states` maps a name to its initial value and rate. Further keywords describe the one control, u."""
    return {
        "minimize": cost,
        "subject_to": list(subject_to),
        "control": {
            "horizon": horizon,
            "states": {name: {"initial": initial, "rate": rate} for name, (initial, rate) in states.items()},
            "controls": {"u": control},
        },
        "parameters": parameters or {},
    }


def regulator(drift=0.0, gain=1.0, terminal=0.0, initial=1.0, horizon=1, **control):
    """x' = drift x + w with w = gain u, at a cost of x² + w² along the way and terminal x² at the end."""
    return control_problem(
        "integral(x**2 + (gain * u)**2) + terminal * final(x)**2",
        {"x": (initial, "drift * x + gain * u")},
        horizon=horizon,
        parameters={"drift": drift, "gain": gain, "terminal": terminal},
        **control,
    )


def cart(speed=0.0, wall=1e9, distance=1.0, end_speed=0.0, effort=0.5, reward=0.0, **control):
    """A double integrator that must stay short of a wall, and be at a distance at t = 1."""
    return control_problem(
        "integral(effort * u**2 - reward * x)",
        {"x": (0, "v"), "v": (speed, "u")},
        [f"x <= {wall}", f"final(x) == {distance}", f"final(v) == {end_speed}"],
        parameters={"effort": effort, "reward": reward},
        **control,
    )


def solved(content, **options):
    return solve_control(content, "plan.toml", **options)
