# ARCH-COMP 2025, double pendulum, with the less robust controller.
# nnmon verify cases/arch/double_pendulum_less.yaml --horizon 1
/**:
  ros__parameters:
    format_version: 1
    period: 0.05
    time_model: continuous

    states: [inner, outer, inner_rate, outer_rate]
    state:
      inner: {dynamics: "inner_rate", initial: [1.0, 1.3]}
      outer: {dynamics: "outer_rate", initial: [1.0, 1.3]}
      inner_rate: {dynamics: "(2*first - c*second)/(2 - c^2)", initial: [1.0, 1.3]}
      outer_rate: {dynamics: "2*(second - c*first)/(2 - c^2)", initial: [1.0, 1.3]}
    define:
      c: "cos(inner - outer)"
      s: "sin(inner - outer)"
      first: "4*shoulder + 2*sin(inner) - s*outer_rate^2/2"
      second: "8*elbow + 2*sin(outer) + s*inner_rate^2"

    outputs: [inner, outer, inner_rate, outer_rate]
    output:
      inner: {noise: [0.0, 0.0]}
      outer: {noise: [0.0, 0.0]}
      inner_rate: {noise: [0.0, 0.0]}
      outer_rate: {noise: [0.0, 0.0]}

    commands: [shoulder, elbow]
    controller:
      model: "../../data/arch_comp/double_pendulum_less.onnx"
      inputs: [inner, outer, inner_rate, outer_rate]

    constraint:
      box: "-1.7 <= [inner, outer, inner_rate, outer_rate] <= 2"
