# ARCH-COMP 2025, ACC: cruise control behind a car that brakes.
# nnmon verify cases/arch/acc.yaml --horizon 5
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: continuous

    states: [lead_position, lead_speed, lead_push, position, speed, push]
    state:
      lead_position: {dynamics: "lead_speed", initial: [90.0, 110.0]}
      lead_speed: {dynamics: "lead_push", initial: [32.0, 32.2]}
      lead_push: {dynamics: "-2*lead_push - 4 - 0.0001*lead_speed^2", initial: [0.0, 0.0]}
      position: {dynamics: "speed", initial: [10.0, 11.0]}
      speed: {dynamics: "push", initial: [30.0, 30.2]}
      push: {dynamics: "-2*push + 2*demand - 0.0001*speed^2", initial: [0.0, 0.0]}

    outputs: [lead_position, lead_speed, lead_push, position, speed, push]
    output:
      lead_position: {noise: [0.0, 0.0]}
      lead_speed: {noise: [0.0, 0.0]}
      lead_push: {noise: [0.0, 0.0]}
      position: {noise: [0.0, 0.0]}
      speed: {noise: [0.0, 0.0]}
      push: {noise: [0.0, 0.0]}

    commands: [demand]
    controller:
      model: "../../data/networks/acc_5_20.onnx"
      inputs: ["30", "1.4", "speed", "lead_position - position", "lead_speed - speed"]

    constraint:
      distance: "lead_position - position >= 10 + 1.4*speed"
