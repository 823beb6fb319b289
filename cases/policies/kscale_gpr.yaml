# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 10, topic: joint_states}
      dq: {size: 10, topic: joint_states}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    command.target: {size: 10}
    controller:
      model: "../../data/policies/kscale_gpr.onnx"
      output: actions_scaled
      memory: {buffer.1: x.3}
      shared_inputs: true
      inputs: [joystick, "cycle*period", q, dq, "4*previous(action)", gyro, "roll(quat)", "pitch(quat)", "yaw(quat)"]
