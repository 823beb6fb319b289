# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 29, topic: joint_states}
      dq: {size: 29, topic: joint_states}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    define:
      gravity: "unrotate(quat, [0, 0, -1])"
    command.target: {size: 29, scale: 0.25}
    controller:
      model: "../../data/policies/unitree_rl_lab_g1.onnx"
      shared_inputs: true
      inputs: ["history(0.2*gyro, 5)", "history(gravity, 5)", "history(joystick, 5)", "history(q, 5)",
               "history(0.05*dq, 5)", "history(previous(action), 5)"]
