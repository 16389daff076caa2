"""Running a pure function many times: weights, batches, passes."""
