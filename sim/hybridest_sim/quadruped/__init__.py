"""A quadruped, walked in MuJoCo: physics that owes nothing to the estimator's model."""
