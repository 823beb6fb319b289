# ARCH-COMP 2025, single pendulum: it must be within 1 rad from 0.5 s on.
# nnmon verify cases/arch/single_pendulum.yaml --horizon 1
/**:
  ros__parameters:
    format_version: 1
    period: 0.05
    time_model: continuous

    states: [angle, rate, clock]
    state:
      angle: {dynamics: "rate", initial: [1.0, 1.175]}
      rate: {dynamics: "2*sin(angle) + 8*torque", initial: [0.0, 0.2]}
      clock: {dynamics: "1", initial: [0.0, 0.0]}

    outputs: [angle, rate]
    output:
      angle: {noise: [0.0, 0.0]}
      rate: {noise: [0.0, 0.0]}

    commands: [torque]
    controller:
      model: "../../data/networks/single_pendulum.onnx"
      inputs: [angle, rate]

    constraint:
      raised: "0 <= angle <= 1 when clock >= 0.5"
