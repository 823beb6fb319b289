"""The plant, controller and scenario behind `nnmon simulate` and the demos."""
