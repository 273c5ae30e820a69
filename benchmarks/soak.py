"""Ten minutes at 2 kHz through a smoother node with the default overload policy."""

import time

from hybridest_sim import load_model, simulate
from measure import megabytes, table
from wire import SMOOTHER, wired

RATE, SECONDS, REPORT_EVERY = 2000, 600, 150

if __name__ == "__main__":
    run, rows, answered = simulate(load_model("hopper"), SECONDS, RATE), [], 0
    hip, foot = run.data["hip_pos"], run.data["foot_pos"]
    with wired(SMOOTHER) as wire:
        start = time.perf_counter()
        for k in range(RATE * SECONDS):
            time.sleep(max(start + k / RATE - time.perf_counter(), 0))
            wire.send({"timestamp": k / RATE, "hip_pos": float(hip[k]), "foot_pos": float(foot[k])})
            report = (k + 1) % (RATE * REPORT_EVERY) == 0
            while answered <= k and wire.back.poll(1000 if report else 0):
                wire.receive()
                answered += 1
            if report:
                elapsed = time.perf_counter() - start
                rows.append([elapsed, f"{k + 1:,}", k + 1 - answered, megabytes(wire.process)])
    table("Seconds | Sent | Unanswered | Node's memory, MB", rows)
