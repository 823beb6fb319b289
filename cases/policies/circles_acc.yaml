# A pipeline of the kind that this policy needs. Take the gains and the order from your own code.
/**:
  ros__parameters:
    period: 0.05
    outputs: [speed, lead_speed, gap]
    commands: [target]
    controller:
      model: "../../data/policies/circles_acc.onnx"
      shared_inputs: true
      inputs: ["20 + 5*speed", "20 + 5*lead_speed", "40 + 20*gap"]
