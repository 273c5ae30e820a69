"""The one judge of a stamp: in order, late, far ahead, or on a new clock.

A stamp far ahead may be a stray or the end of a pause, and only the next can tell, so it waits.
A clock is new only when the source that led the old one has itself gone back, and stays there; a
second source that lags behind is merely late.

Nodes run `judge` as it is, and the smoother compiles it, so it uses only what both can.
"""

from dataclasses import dataclass

IN_ORDER, LATE, WAITS, CONFIRMS, NEW_CLOCK = range(5)

# A source is a set of bits; two stamps that share one come from the same place.
SOURCE_BITS = 62
# Far ahead is this many usual intervals, or FIRST_LEAP while few have been seen.
LEAP, FIRST_LEAP, SETTLED = 10, 1000, 3
# Far behind is at least this many, and this many such stamps in rising order make a new clock.
LEAST_SLACK, NEW_CLOCK_RUN = 20, 5
# This many at the old pace show that a stamp far ahead was a stray, not one that overtook them.
STRAY_RUN = 5
# No more samples than this are overtaken, so a longer hole that fills was made by strays.
LONGEST_HOLE = 10_000


@dataclass
class Clock:
    slack: float = LEAST_SLACK  # how many usual intervals a stamp may ordinarily be out of place
    run_needed: float = NEW_CLOCK_RUN
    patient: int = 0  # the whole log is at hand, so no source is late because the leader died
    max_ahead: float = 0.0  # in seconds; zero to judge by the usual interval

    latest: float = 0.0
    leader: int = 0  # the source of the latest stamp; zero before the first
    intervals: int = 0
    usual: float = 0.0
    longest: float = 0.0  # fading
    second_longest: float = 0.0
    hole_start: float = 0.0  # the last stretch with stamps missing
    hole_end: float = 0.0

    waiting: float = 0.0
    waiting_source: int = 0  # zero if nothing waits
    waited: int = 0  # stamps from its source that have gone on at the old pace
    late_run: float = 0.0
    last_late: float = 0.0
    strays: int = 0


# The fields that describe the stream, as opposed to the settings.
REMEMBERED = tuple(vars(Clock()))[4:]


def judge(clock: Clock, t: float, source: int) -> int:
    """After WAITS, keep the message. After CONFIRMS, take the kept one, and ask again about this.

    A kept message that turns out to be a stray is counted, and never mentioned again.
    """
    young, verdict = clock.intervals < SETTLED, IN_ORDER
    leap = max((FIRST_LEAP if young else LEAP) * clock.usual, 2 * clock.second_longest)
    leap = clock.max_ahead if clock.max_ahead else leap
    ahead = t - clock.latest > leap > 0 and clock.leader != 0
    if clock.waiting_source:
        jump = clock.waiting - clock.latest
        near = abs(t - clock.waiting) < (jump / 2 if ahead else 0.0)
        if near or (
            t >= clock.waiting and not (clock.waited and t - clock.waiting > jump and ahead)
        ):
            verdict, t, source = CONFIRMS, clock.waiting, clock.waiting_source
            ahead, clock.waiting_source = False, 0
        else:
            far = clock.waiting - t > clock.slack * clock.usual
            clock.waited += far and t >= clock.latest and source & clock.waiting_source != 0
            if ahead or clock.waited >= STRAY_RUN:
                clock.strays, clock.waiting_source = clock.strays + 1, 0
    if ahead:
        clock.waiting, clock.waiting_source, clock.waited = t, source, 0
        return WAITS

    if t < clock.latest and clock.leader:
        step = t - clock.last_late
        # A young clock's own interval may be the stray, so the late stamps set the measure.
        far = clock.latest - t > clock.slack * (max(step, 0.0) if young else clock.usual)
        if not source & clock.leader:
            clock.late_run += 0.01 * (far and not clock.patient)
        else:
            if step < 0 or not (far and clock.late_run):
                clock.late_run, step = 0.0, 1.0
            fillable = clock.hole_end - clock.hole_start < LONGEST_HOLE * clock.usual
            fills_hole = clock.hole_start < t < clock.hole_end and fillable and not young
            if step > 0 and (far or not clock.late_run):
                clock.late_run += 0.05 * (not clock.patient) if fills_hole else 1.0
            clock.last_late = t
        if clock.late_run < (2 if young and not clock.patient else clock.run_needed):
            return LATE
        clock.strays += clock.waiting_source != 0
        verdict, clock.leader, clock.waiting_source = NEW_CLOCK, 0, 0

    interval = t - clock.latest
    if not clock.leader:
        clock.intervals, clock.usual, clock.longest, clock.second_longest = 0, 0.0, 0.0, 0.0
        clock.hole_start = clock.hole_end = t
    elif interval > 0:
        if interval > 2.5 * clock.usual:
            clock.hole_start, clock.hole_end = clock.latest, t
        clock.second_longest = max(0.99 * clock.second_longest, min(interval, clock.longest))
        clock.longest = max(0.99 * clock.longest, interval)
        clock.intervals += 1
        # One pause says nothing about the usual pace.
        counted = (
            interval if young else min(interval, max(LEAP * clock.usual, clock.second_longest))
        )
        clock.usual += (counted - clock.usual) / min(clock.intervals, 50)
    clock.leader = source if interval > 0 or not clock.leader else clock.leader | source
    clock.latest, clock.late_run = t, 0.0
    return verdict
