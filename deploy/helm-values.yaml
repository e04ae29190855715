# Puts this server in place of the volume containers of SeaweedFS's Helm chart, and changes nothing else:
#   helm upgrade RELEASE seaweedfs/seaweedfs --reuse-values -f deploy/helm-values.yaml
volume:
  # The image built from deploy/Dockerfile, under the name that you pushed it as.
  imageOverride: seaweed-volume:0.1.0
  # Either value works. With false, the chart's log level and log folder apply.
  rust: false
