# ARCH-COMP 2025, QUAD: a quadrotor must be at its height at the end.
# These are the standard equations, with the benchmark's constants; its own file has slips.
# nnmon verify cases/arch/quad.yaml --horizon 5
/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: continuous

    states: [north, east, height, u, v, w, phi, theta, psi, p, q, r, clock]
    state:
      north:
        dynamics: "cos(theta)*cos(psi)*u + (sin(phi)*sin(theta)*cos(psi) - cos(phi)*sin(psi))*v + (cos(phi)*sin(theta)*cos(psi) + sin(phi)*sin(psi))*w"
        initial: [-0.4, 0.4]
      east:
        dynamics: "cos(theta)*sin(psi)*u + (sin(phi)*sin(theta)*sin(psi) + cos(phi)*cos(psi))*v + (cos(phi)*sin(theta)*sin(psi) - sin(phi)*cos(psi))*w"
        initial: [-0.4, 0.4]
      height:
        dynamics: "sin(theta)*u - sin(phi)*cos(theta)*v - cos(phi)*cos(theta)*w"
        initial: [-0.4, 0.4]
      u: {dynamics: "r*v - q*w - g*sin(theta)", initial: [-0.4, 0.4]}
      v: {dynamics: "p*w - r*u + g*cos(theta)*sin(phi)", initial: [-0.4, 0.4]}
      w: {dynamics: "q*u - p*v + g*cos(theta)*cos(phi) - g - thrust/mass", initial: [-0.4, 0.4]}
      phi: {dynamics: "p + tan(theta)*(sin(phi)*q + cos(phi)*r)", initial: [0.0, 0.0]}
      theta: {dynamics: "cos(phi)*q - sin(phi)*r", initial: [0.0, 0.0]}
      psi: {dynamics: "(sin(phi)*q + cos(phi)*r)/cos(theta)", initial: [0.0, 0.0]}
      p: {dynamics: "(jy - jz)/jx*q*r + roll_torque/jx", initial: [0.0, 0.0]}
      q: {dynamics: "(jz - jx)/jy*p*r + pitch_torque/jy", initial: [0.0, 0.0]}
      r: {dynamics: "(jx - jy)/jz*p*q", initial: [0.0, 0.0]}
      clock: {dynamics: "1", initial: [0.0, 0.0]}
    constant: {g: 9.81, mass: 1.4, jx: 0.054, jy: 0.054, jz: 0.104}

    outputs: [north, east, height, u, v, w, phi, theta, psi, p, q, r]
    output:
      north: {noise: [0.0, 0.0]}
      east: {noise: [0.0, 0.0]}
      height: {noise: [0.0, 0.0]}
      u: {noise: [0.0, 0.0]}
      v: {noise: [0.0, 0.0]}
      w: {noise: [0.0, 0.0]}
      phi: {noise: [0.0, 0.0]}
      theta: {noise: [0.0, 0.0]}
      psi: {noise: [0.0, 0.0]}
      p: {noise: [0.0, 0.0]}
      q: {noise: [0.0, 0.0]}
      r: {noise: [0.0, 0.0]}

    commands: [thrust, roll_torque, pitch_torque]
    controller:
      model: "../../data/arch_comp/quad_torch.onnx"
      inputs: [north, east, height, u, v, w, phi, theta, psi, p, q, r]

    constraint:
      goal: "0.94 <= height <= 1.06 when clock >= 4.999999"
