{{- $alerts := .Values.monitoring.alerts }}
{{- if $alerts.enabled }}
{{- $served := .Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PrometheusRule" }}
apiVersion: {{ ternary "monitoring.coreos.com/v1" "v1" $served }}
kind: {{ ternary "PrometheusRule" "ConfigMap" $served }}
metadata:
  name: {{ printf "%s-alerts" .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "orrery.monitoring.labels" (list . $alerts.labels) | nindent 4 }}
{{- if $served }}
spec: {{- include "orrery.monitoring.rules" . | nindent 2 }}
{{- else }}
data:
  orrery.rules.yaml: | {{- include "orrery.monitoring.rules" . | nindent 4 }}
{{- end }}
{{- end }}
