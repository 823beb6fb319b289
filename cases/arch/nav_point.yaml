# ARCH-COMP 2025, NAV, with the point-trained controller: round an obstacle to a goal.
# nnmon verify cases/arch/nav_point.yaml --horizon 6
/**:
  ros__parameters:
    format_version: 1
    period: 0.2
    time_model: continuous

    states: [east, north, speed, heading, clock]
    state:
      east: {dynamics: "speed*cos(heading)", initial: [2.9, 3.1]}
      north: {dynamics: "speed*sin(heading)", initial: [2.9, 3.1]}
      speed: {dynamics: "push", initial: [0.0, 0.0]}
      heading: {dynamics: "turn", initial: [0.0, 0.0]}
      clock: {dynamics: "1", initial: [0.0, 0.0]}

    outputs: [east, north, speed, heading]
    output:
      east: {noise: [0.0, 0.0]}
      north: {noise: [0.0, 0.0]}
      speed: {noise: [0.0, 0.0]}
      heading: {noise: [0.0, 0.0]}

    commands: [push, turn]
    controller:
      model: "../../data/arch_comp/nav_point.onnx"
      inputs: [east, north, speed, heading]

    constraint:
      obstacle: "east < 1 or east > 2 or north < 1 or north > 2"
      goal: "-0.5 <= [east, north] <= 0.5 when clock >= 5.999999"
