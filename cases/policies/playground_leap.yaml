# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.05
    outputs: [q, cube, turn]
    output:
      q: {size: 16, topic: joint_states}
      cube: {size: 3, topic: cube}
      turn: {size: 4, topic: cube}
    commands: [target]
    command.target: {size: 16, equals: "previous(target) + 0.5*action", limits: [-0.5, 2.0]}
    controller:
      model: "../../data/policies/playground_leap.onnx"
      shared_inputs: true
      inputs: [q, "q - previous(target)", cube, "unrotate(turn, [0, 1, 0])", "unrotate(turn, [0, 0, 1])", "previous(action)"]
