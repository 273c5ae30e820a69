"""Reading, recording and replaying logs."""
