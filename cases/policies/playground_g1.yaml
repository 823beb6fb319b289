# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [quat, gyro, q, dq, velocity]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 29, topic: joint_states}
      dq: {size: 29, topic: joint_states}
      velocity: {size: 3, topic: odom}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    define:
      gravity: "unrotate(quat, [0, 0, -1])"
      phase: "2*pi*1.5*period*cycle + [0, pi]"
    command.target: {size: 29, scale: 0.5, offset: 0.1}
    controller:
      model: "../../data/policies/playground_g1.onnx"
      shared_inputs: true
      inputs: [velocity, gyro, gravity, joystick, "q - 0.1", dq, "previous(action)", "cos(phase)", "sin(phase)"]
