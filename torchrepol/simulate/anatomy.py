"""The ranges from which a simulated heart and its torso are drawn."""

from dataclasses import dataclass

Point = tuple[float, float, float]
Range = tuple[float, float]


@dataclass(frozen=True)
class Anatomy:
    """The geometry of a simulated heart and torso, with the ranges from which a heart is drawn.

    Positions are in cm from the centre of the ventricle's base: x points to the left, y to the feet
    and z to the back. Change it to test a method on another anatomy than it was developed on.
    """

    electrodes_cm: tuple[Point, ...] = (
        (-18.0, -16.0, 1.0),  # right arm
        (16.0, -16.0, 1.0),  # left arm
        (4.0, 26.0, 1.0),  # left leg
        (-4.0, 0.0, -9.5),  # V1 to V6
        (1.0, 0.0, -10.5),
        (4.5, 2.0, -10.5),
        (8.5, 4.0, -9.0),
        (12.0, 4.0, -5.0),
        (14.0, 4.0, 0.5),
    )
    """The positions of the right arm, left arm and left leg electrodes, and of V1 to V6."""
    long_axis: Point = (0.68, 0.58, -0.45)
    """The direction from the base to the apex."""
    breath_direction: Point = (-0.25, 0.9, -0.35)
    """The direction in which a breath moves the heart: mainly towards the feet."""
    radius_cm: Range = (3.4, 4.2)
    """The range of the ventricle's radius."""
    length_cm: Range = (6.8, 8.0)
    """The range of its length from base to apex."""
    wall_cm: Range = (1.0, 1.3)
    """The range of its wall thickness."""
    right_ventricle_cm: Point | None = None
    """The centre of the base of a second, smaller ventricle with a thin wall, if there is one."""
    across_wall: Range = (0.4, 0.9)
    """The range of the weight of the transmural gradient of repolarization times."""
    apex_to_base: Range = (0.4, 0.9)
    """The range of the weight of the apicobasal gradient."""
    oblique: Range = (0.2, 0.6)
    """The range of the weight of a third, oblique gradient."""
    repolarization_width_ms: Range = (17.0, 23.0)
    """The range of the time constant of the action potential's logistic downstroke."""
