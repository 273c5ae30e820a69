"""From a URDF to a model file. Nothing here estimates: a robot is an ordinary model."""
