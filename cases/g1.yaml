# Unitree's G1 under the velocity policy of unitree_rl_lab: five frames of each term, oldest first.
# The joints are in the policy's order, and `quat` is w x y z, as the robot sends it.
/**:
  ros__parameters:
    format_version: 1
    period: 0.02

    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4}
      gyro: {size: 3}
      q: {size: 29}
      dq: {size: 29}
    reference:
      forward: {value: 0.0}
      sideways: {value: 0.0}
      turn: {value: 0.0}
    define:
      gravity: "unrotate(quat[[1, 2, 3, 0]], [0, 0, -1])"
      home: [-0.1, -0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.3, 0.3, 0.3, 0.3, -0.2, -0.2,
             0.25, -0.25, 0.0, 0.0, 0.0, 0.0, 0.97, 0.97, 0.15, -0.15, 0.0, 0.0, 0.0, 0.0]

    commands: [target]
    command:
      target: {size: 29, equals: "home + 0.25*action"}
    controller:
      model: "../data/policies/unitree_rl_lab_g1.onnx"
      shared_inputs: true
      inputs:
        - "history(0.2*gyro, 5)"
        - "history(gravity, 5)"
        - "history([forward, sideways, turn], 5)"
        - "history(q - home, 5)"
        - "history(0.05*dq, 5)"
        - "history(previous(action), 5)"

    constraint:
      upright: "gravity[2] <= -0.7"
