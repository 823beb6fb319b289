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
      phase: "2*pi*period*cycle + [0, pi]"
    command.target: {size: 29, scale: 0.25}
    controller:
      model: "../../data/policies/holosoma_fastsac.onnx"
      shared_inputs: true
      inputs: ["previous(action)", "0.25*gyro", "joystick[[2, 0, 1]]", "cos(phase)", q, "0.05*dq", gravity, "sin(phase)"]
