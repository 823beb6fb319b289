# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.01
    outputs: [quat, gyro, q, dq]
    output:
      quat: {size: 4, topic: imu}
      gyro: {size: 3, topic: imu}
      q: {size: 12, topic: joint_states}
      dq: {size: 12, topic: joint_states}
    reference.joystick: {size: 3, topic: joystick, value: 0.0}
    commands: [target]
    define:
      phase: "2*pi*cycle*period/0.7"
      frame: ["sin(phase)", "cos(phase)", "joystick*[2, 2, 1]", q, "0.05*dq", "previous(action)", gyro,
              "roll(quat)", "pitch(quat)", "yaw(quat)"]
    command.target: {size: 12, equals: "0.4*previous(target) + 0.6*0.5*action"}
    controller:
      model: "../../data/policies/agibot_x1.onnx"
      shared_inputs: true
      inputs: ["history(clip(frame, -18, 18), 66)"]
    bounds.method: run
