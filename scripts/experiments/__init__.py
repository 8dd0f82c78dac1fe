"""The paper's experiments, each a worked example of `tvrestore.optim`."""
