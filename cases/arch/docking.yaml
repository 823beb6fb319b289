# ARCH-COMP 2025, docking: a spacecraft must slow down as it comes near.
# nnmon verify cases/arch/docking.yaml --horizon 40
/**:
  ros__parameters:
    format_version: 1
    period: 1.0
    time_model: continuous

    states: [sx, sy, vx, vy]
    state:
      sx: {dynamics: "vx", initial: [70.0, 106.0]}
      sy: {dynamics: "vy", initial: [70.0, 106.0]}
      vx: {dynamics: "2*orbit*vy + 3*orbit^2*sx + fx/12", initial: [-0.28, 0.28]}
      vy: {dynamics: "-2*orbit*vx + fy/12", initial: [-0.28, 0.28]}
    constant:
      orbit: 0.001027

    outputs: [sx, sy, vx, vy]
    output:
      sx: {noise: [0.0, 0.0]}
      sy: {noise: [0.0, 0.0]}
      vx: {noise: [0.0, 0.0]}
      vy: {noise: [0.0, 0.0]}

    commands: [fx, fy]
    controller:
      model: "../../data/arch_comp/docking.onnx"
      inputs: [sx, sy, vx, vy]

    constraint:
      slow: "hypot(vx, vy) <= 0.2 + 2*orbit*hypot(sx, sy)"
