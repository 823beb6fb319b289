# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 21, topic: joint_states}
      dq: {size: 21, topic: joint_states}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    define:
      frame: [joystick, gyro, "roll(quat)", "pitch(quat)", q, dq, "previous(action)"]
    command.target: {size: 21, scale: 0.25}
    controller:
      model: "../../data/policies/noetix_bumi.onnx"
      shared_inputs: true
      inputs: ["history(frame, 5)"]
    bounds.method: run
