# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [position, quat, velocity, gyro]
    output:
      position: {size: 3, topic: odometry}
      quat: {size: 4, topic: odometry}
      velocity: {size: 3, topic: odometry}
      gyro: {size: 3, topic: odometry}
    commands: [target]
    command.target: {size: 3}
    controller:
      model: "../../data/policies/px4_x500.onnx"
      shared_inputs: true
      inputs: [position, "unrotate(quat, [1, 0, 0])", "unrotate(quat, [0, 1, 0])", "unrotate(quat, [0, 0, 1])", velocity, gyro]
