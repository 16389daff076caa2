"""Running a model: its contract, its programs, and the fits and draws that they give."""
