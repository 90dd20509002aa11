# The same trajectory as inspection.json.
workflow_id: weld-inspection
device:
  ipv4: 10.45.0.2
server:
  ipv4: 192.0.2.10
  ports: [5004]
phases:
  - name: approach
    profile: telemetry
    duration_s: 120
  - name: inspect
    profile: video-4k
    duration_s: 300
    fallbacks:  # Best first. On a poorer picture the camera moves more slowly.
      - {profile: video-hd, duration_s: 420}
      - {profile: video-sd, duration_s: 600}
  - name: report
    profile: video-sd
    duration_s: 60
    fallbacks:
      - {profile: telemetry, duration_s: 240}
