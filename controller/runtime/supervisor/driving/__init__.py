"""The supervisor's side of the loop process: what it is given, and the samples that come back."""
