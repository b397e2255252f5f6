{{- $names := list }}
{{- range $group := .Values.workers }}
{{- if has $group.name $names }}{{ fail (print "Two worker groups are named " $group.name ".") }}{{ end }}
{{- $names = append $names $group.name }}
{{- $own := mergeOverwrite (deepCopy $.Values.workerDefaults) (deepCopy $group) }}
{{- $options := include "tickwell.options" (dict "root" $ "own" $own) | fromYaml }}
{{- if ge (int $options.reserve) (int $options.concurrency) }}
{{- fail (print "reserve must be below concurrency in the worker group " $group.name ".") }}
{{- end }}

{{- $args := list "worker" }}
{{- with $options.app }}{{ $args = concat $args (list "--app" .) }}{{ end }}
{{- $args = concat $args (list "--concurrency" (int $options.concurrency | toString)) }}
{{- range $options.queues }}{{ $args = append $args (print "--queue=" .) }}{{ end }}
{{- with $options.reserve }}{{ $args = append $args (print "--reserve=" (int .)) }}{{ end }}
{{- if $options.allowCommand }}{{ $args = append $args "--allow-command" }}{{ end }}
{{- if $options.allowSql }}{{ $args = append $args "--allow-sql" }}{{ end }}

{{- $node := dict "root" $ "component" (print "worker-" $group.name) "options" $options "args" (concat $args $options.extraArgs) }}
---
{{ include "tickwell.node" $node }}
{{- if $options.keda.enabled }}
---
{{ include "tickwell.keda" $node }}
{{- end }}
{{- end }}
