# Distinct users and their self-join size, per minute and channel, in Beam YAML.
# docs/examples.md gives the command that runs it.
pipeline:
  type: chain
  transforms:
    - type: Create
      config:
        elements:
          - {time: 0, channel: web, user: ann}
          - {time: 20, channel: web, user: bob}
          - {time: 40, channel: web, user: ann}
          - {time: 50, channel: api, user: cy}
          - {time: 70, channel: web, user: bob}
    - type: ApproximateMoments
      config:
        item: user
        key: channel
        timestamp: time
        window: 1m
        orders: [0, 2]
    - type: LogForTesting

providers:
  - include: "{{ providers }}"
