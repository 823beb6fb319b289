# A radar behind changing cars, with first guesses. The columns of the Vanderbilt log:
# --map gap=SpaceGap --map relative_speed=RelativeVelocity --map ego_speed=Velocity/3.6 --map track_id=TrackID
/**:
  ros__parameters:
    period: 0.1
    time_model: continuous
    states: [gap, lead_speed, ego_speed]
    state:
      gap: {dynamics: "lead_speed - ego_speed", range: [0.0, 300.0], reset_when: "changed(track_id)"}
      lead_speed: {dynamics: "lead_accel", range: [-10.0, 70.0], reset_when: "changed(track_id)"}
      ego_speed: {dynamics: "ego_accel", range: [0.0, 70.0]}
    disturbance:
      lead_accel: {range: [-5.0, 3.0]}
      ego_accel: {range: [-5.0, 3.0]}
    reference:
      track_id: {value: 0.0}
    outputs: [gap, relative_speed, ego_speed]
    output:
      gap: {noise: [-0.1, 0.1]}
      relative_speed: {equals: "lead_speed - ego_speed", noise: [-0.05, 0.05]}
      ego_speed: {noise: [-0.02, 0.02]}
