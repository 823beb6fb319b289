# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.02
    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 6, topic: joint_states}
      dq: {size: 6, topic: joint_states}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    define:
      gravity: "unrotate(quat, [0, 0, -1])"
      phase: "2*pi*mod(2*period*cycle, 1)"
      reach: "[q + (1.5*dq - 20)/45, q + (1.5*dq + 20)/45]/0.25"  # what the motors' torque allows
      clipped: "clip(action, reach[:6], reach[6:])"
      frame: ["0.25*gyro", gravity, q, "0.05*dq", "previous(clipped)", "sin(phase)", "cos(phase)", "[2, 0.5, 0.5, 0.1]"]
    command.target: {size: 6, equals: "0.25*clipped"}
    network.encoder.model: "../../data/policies/tron1.encoder.onnx"
    controller:
      model: "../../data/policies/tron1.onnx"
      shared_inputs: true
      inputs: ["encoder(history(frame, 10))", frame, joystick]
