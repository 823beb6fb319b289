# ARCH-COMP 2025, attitude control: a rigid body, in rates and Rodrigues parameters.
# nnmon verify cases/arch/attitude.yaml --horizon 3
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: continuous

    states: [w1, w2, w3, r1, r2, r3]
    state:
      w1: {dynamics: "0.25*(u1 + w2*w3)", initial: [-0.45, -0.44]}
      w2: {dynamics: "0.5*(u2 - 3*w1*w3)", initial: [-0.55, -0.54]}
      w3: {dynamics: "u3 + 2*w1*w2", initial: [0.65, 0.66]}
      r1:
        dynamics: "0.5*(w1*(square + 1) + w2*(square - r3) + w3*(square + r2))"
        initial: [-0.75, -0.74]
      r2: {dynamics: "0.5*(w1*(square + r3) + w2*(square + 1) + w3*(square - r1))", initial: [0.85, 0.86]}
      r3:
        dynamics: "0.5*(w1*(square - r2) + w2*(square + r1) + w3*(square + 1))"
        initial: [-0.65, -0.64]
    define:
      square: "r1^2 + r2^2 + r3^2"
      middle: "[-0.1, -0.45, 0.1, -0.65, 0.75, -0.3]"  # of the box to avoid
      half: "[0.1, 0.05, 0.1, 0.05, 0.05, 0.1]"

    outputs: [w1, w2, w3, r1, r2, r3]
    output:
      w1: {noise: [0.0, 0.0]}
      w2: {noise: [0.0, 0.0]}
      w3: {noise: [0.0, 0.0]}
      r1: {noise: [0.0, 0.0]}
      r2: {noise: [0.0, 0.0]}
      r3: {noise: [0.0, 0.0]}

    commands: [u1, u2, u3]
    controller:
      model: "../../data/networks/attitude_torch.onnx"
      inputs: [w1, w2, w3, r1, r2, r3]

    constraint:
      avoid: "max(abs([w1, w2, w3, r1, r2, r3] - middle) - half) > 0"
