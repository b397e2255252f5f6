{{- $options := include "tickwell.options" (dict "root" . "own" .Values.scheduler) | fromYaml -}}
{{ include "tickwell.node" (dict "root" . "component" "scheduler" "options" $options "args" (list "scheduler")) }}
