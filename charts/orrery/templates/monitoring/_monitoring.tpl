{{/* Takes the root context and the user's labels, which win. */}}
{{- define "orrery.monitoring.labels" -}}
{{- $own := include "orrery.labels" (first .) | fromYaml }}
{{- range $name, $value := last . }}
{{- $_ := set $own $name (toString $value) }}
{{- end }}
{{- toYaml $own }}
{{- end }}

{{/* monitoring/rules.yaml with the thresholds and the runbook's address of the values, less the disabled alerts. */}}
{{- define "orrery.monitoring.rules" -}}
{{- $alerts := .Values.monitoring.alerts }}
{{- $text := .Files.Get "monitoring/rules.yaml" }}
{{- range $name, $value := $alerts.thresholds }}
{{- $text = regexReplaceAllLiteral (printf "[0-9.]+ # %s\\b" $name) $text (toString $value) }}
{{- end }}
{{- $groups := list }}
{{- $unknown := $alerts.disabled }}
{{- range $group := (fromYaml $text).groups }}
{{- $rules := list }}
{{- range $rule := $group.rules }}
{{- if $alerts.runbookUrl }}
{{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" $alerts.runbookUrl (lower $rule.alert)) }}
{{- end }}
{{- if has $rule.alert $alerts.disabled }}
{{- $unknown = without $unknown $rule.alert }}
{{- else }}
{{- $rules = append $rules $rule }}
{{- end }}
{{- end }}
{{- if $rules }}
{{- $groups = append $groups (set $group "rules" $rules) }}
{{- end }}
{{- end }}
{{- if $unknown }}
{{- fail (printf "monitoring.alerts.disabled: there is no alert called %s; docs/runbook.md lists them" (first $unknown)) }}
{{- end }}
{{- toYaml (dict "groups" $groups) }}
{{- end }}
