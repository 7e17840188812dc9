{{- $monitor := .Values.monitoring.podMonitor }}
{{- if and $monitor.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PodMonitor") }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "orrery.monitoring.labels" (list . $monitor.labels) | nindent 4 }}
spec:
  namespaceSelector:
    {{- if .Values.watchNamespace }}
    matchNames: {{ list .Release.Namespace .Values.watchNamespace | uniq | toJson }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: orrery
  podMetricsEndpoints:
    - port: metrics
      interval: {{ $monitor.interval | quote }}
      # `container`, `node` and `region` are Orrery's own labels, and must not give way to those of Kubernetes.
      honorLabels: true
      relabelings:
        - action: labeldrop
          regex: container
{{- end }}
