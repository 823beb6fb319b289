# ARCH-COMP 2025, TORA (remain): a cart on a spring, damped by a rotating mass.
# nnmon verify cases/arch/tora.yaml --horizon 20
/**:
  ros__parameters:
    format_version: 1
    period: 1.0
    time_model: continuous

    states: [cart, cart_rate, angle, angle_rate]
    state:
      cart: {dynamics: "cart_rate", initial: [0.6, 0.7]}
      cart_rate: {dynamics: "-cart + 0.1*sin(angle)", initial: [-0.7, -0.6]}
      angle: {dynamics: "angle_rate", initial: [-0.4, -0.3]}
      angle_rate: {dynamics: "torque", initial: [0.5, 0.6]}

    outputs: [cart, cart_rate, angle, angle_rate]
    output:
      cart: {noise: [0.0, 0.0]}
      cart_rate: {noise: [0.0, 0.0]}
      angle: {noise: [0.0, 0.0]}
      angle_rate: {noise: [0.0, 0.0]}

    commands: [torque]
    command:
      torque: {offset: -10.0}
    controller:
      model: "../../data/networks/tora.onnx"
      inputs: [cart, cart_rate, angle, angle_rate]

    constraint:
      box: "-2 <= [cart, cart_rate, angle, angle_rate] <= 2"
