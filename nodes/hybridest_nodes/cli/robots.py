"""Command `robot`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import AsJson, Output, names
from hybridest_nodes.cli.terminal import finish, grid

_PATTERN = "in order, or a pattern in which * is the"


def robot(
    urdf: Annotated[Path, Argument(metavar="URDF", help="The robot. Its meshes need not exist.")],
    imu: Annotated[
        str | None, Option(metavar="LINK", help="The link in whose frame the IMU reads.")
    ] = None,
    feet: Annotated[str | None, Option(metavar="A,B", help="The links of the feet.")] = None,
    output: Output = None,
    shape: Annotated[
        Literal["ball", "flat"] | None,
        Option(help="Of the feet. [default: by their collision shapes and their legs' joints]"),
    ] = None,
    forces: Annotated[
        str | None, Option(metavar="COLUMNS", help=f"Foot forces, {_PATTERN} foot.")
    ] = None,
    velocities: Annotated[
        str | None, Option(metavar="COLUMNS", help=f"Joint velocities, {_PATTERN} joint.")
    ] = None,
    torques: Annotated[
        str | None, Option(metavar="COLUMNS", help=f"Joint torques, {_PATTERN} joint.")
    ] = None,
    contact_force: Annotated[
        float | None,
        Option(metavar="FORCE", help="At which a foot stands. [default: from the masses, in N]"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a legged robot's model file from its URDF."""
    from hybridest import robot_model
    from hybridest.errors import located, quote
    from hybridest.robots.anatomy import anatomy_of
    from hybridest.robots.urdf import read_urdf

    outputs.check([urdf], output)
    flat, tree = None if shape is None else shape == "flat", read_urdf(urdf)
    with located(urdf):
        found = anatomy_of(tree, imu, names(feet), flat)
    links = [foot.link for foot in found.feet]
    model = robot_model(
        urdf,
        found.imu,
        links,
        flat=flat,
        forces=forces,
        velocities=velocities,
        torques=torques,
        contact_force=contact_force,
    )
    if output:
        model.save(output)
    shapes = [
        "flat" if foot.flat else f"ball of {foot.radius:g} m" if foot.radius else "point"
        for foot in found.feet
    ]
    rows = zip(links, shapes, (", ".join(foot.leg.drivers) for foot in found.feet), strict=True)
    lines = [
        f"The IMU is on {quote(found.imu)}, and the base is {quote(found.base)}.",
        grid(("foot", "shape", "joints"), rows),
        f"A log needs acc, gyro and {len(model.inputs) - 6} more columns.",
        outputs.report(output, "the model"),
    ]
    guesses = {"imu": None if imu else found.imu, "feet": None if feet else ",".join(links)}
    notes = [f"suggested --{key} {value}: check it" for key, value in guesses.items() if value]
    result = {"imu": found.imu, "base": found.base, "feet": dict(zip(links, shapes, strict=True))}
    finish(as_json, result | {"joints": found.joints, "columns": model.inputs}, lines, notes)
