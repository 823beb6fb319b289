# ARCH-COMP 2025, unicycle: it must be in the goal at the end.
# nnmon verify cases/arch/unicycle.yaml --horizon 10
/**:
  ros__parameters:
    format_version: 1
    period: 0.2
    time_model: continuous

    states: [east, north, heading, speed, clock]
    state:
      east: {dynamics: "speed*cos(heading)", initial: [9.5, 9.55]}
      north: {dynamics: "speed*sin(heading)", initial: [-4.5, -4.45]}
      heading: {dynamics: "turn", initial: [2.1, 2.11]}
      speed: {dynamics: "push + slip", initial: [1.5, 1.51]}
      clock: {dynamics: "1", initial: [0.0, 0.0]}
    disturbance:
      slip: {range: [-0.0001, 0.0001]}

    outputs: [east, north, heading, speed]
    output:
      east: {noise: [0.0, 0.0]}
      north: {noise: [0.0, 0.0]}
      heading: {noise: [0.0, 0.0]}
      speed: {noise: [0.0, 0.0]}

    commands: [push, turn]
    command:
      push: {offset: -20.0}
      turn: {offset: -20.0}
    controller:
      model: "../../data/arch_comp/unicycle.onnx"
      inputs: [east, north, heading, speed]

    constraint:
      goal: "abs([east, north, heading, speed]) <= [0.6, 0.2, 0.06, 0.3] when clock >= 9.999999"
