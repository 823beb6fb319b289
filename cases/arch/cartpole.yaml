# ARCH-COMP 2025, cart-pole (balancing): it must have settled after 8 s.
# nnmon verify cases/arch/cartpole.yaml --horizon 10
/**:
  ros__parameters:
    format_version: 1
    period: 0.02
    time_model: continuous

    states: [cart, speed, angle, rate, clock]
    state:
      cart: {dynamics: "speed", initial: [-0.1, 0.1]}
      speed: {dynamics: "2*force", initial: [-0.05, 0.05]}
      angle: {dynamics: "rate", initial: [-0.1, 0.1]}
      rate:
        dynamics: "(0.08*0.41*(9.8*sin(angle) - 2*force*cos(angle)) - 0.0021*rate)/0.0105"
        initial: [-0.05, 0.05]
      clock: {dynamics: "1", initial: [0.0, 0.0]}

    outputs: [cart, speed, angle, rate]
    output:
      cart: {noise: [0.0, 0.0]}
      speed: {noise: [0.0, 0.0]}
      angle: {noise: [0.0, 0.0]}
      rate: {noise: [0.0, 0.0]}

    commands: [force]
    controller:
      model: "../../data/networks/cartpole.onnx"
      inputs: [cart, speed, angle, rate]

    constraint:
      settled: "-0.001 <= [cart, angle, rate] <= 0.001 when clock > 8"
