#!/usr/bin/env bash
# The runs behind docs/results.md. Run it from the repository's root; a rerun continues.
set -euo pipefail

run() { echo "== $1"; python -m mfcbf_gym benchmark --out "results/$1" "${@:2}"; }
hostile=(adversary random wind=benchmarks.hostile:wind flip=benchmarks.hostile:flip)

python -m mfcbf_gym reproduce
run no-margin --filters continuous:margin=0
run coverage --agents nominal feedback --filters default
run shepherding --task shepherding --filters default circulation=default:circulation=1
run feedback --task shepherding --agents feedback --filters default leaders=default:followers=leaders
run room --task shepherding --agents nominal feedback --filters default --set boundary=walls
run mirrored --task shepherding --agents nominal feedback --filters default --set boundary=walls repulsion_mirrored=true
run field --task shepherding --form field --agents nominal feedback --filters default

for task in coverage shepherding; do
    for form in agents field; do
        run "hostile-$task-$form" --task $task --form $form --seeds 20 --agents "${hostile[@]}" \
            --filters off continuous per_agent sampled
    done
done

shapes=(--seeds 20 --agents nominal adversary wind=benchmarks.hostile:wind --filters default)
run moving "${shapes[@]}" --set hazard_speed=1
run moving-field "${shapes[@]}" --form field --set hazard_speed=0.2
run wall "${shapes[@]}" --scenario benchmarks/scenarios/wall.toml
run polygon "${shapes[@]}" --scenario benchmarks/scenarios/polygon.toml

run transfer-100000 --agents ppo-filtered --filters default --set n_agents=100000
run transfer-density --agents ppo-filtered --filters default --form density
run nominal-leaders --task shepherding --seeds 20 --filters default:followers=leaders

for task in coverage shepherding; do
    risk=(--task $task --agents nominal feedback adversary random --filters risk)
    few=$([ $task = coverage ] && echo n_agents=10 || echo n_followers=10)
    run "risk-$task" "${risk[@]}"
    run "risk-$task-long-steps" "${risk[@]}" --set dt=0.2
    run "risk-$task-few" "${risk[@]}" --set "$few"
    run "risk-$task-field" "${risk[@]}" --form field
done
run risk-bound --agents adversary --filters risk:risk=0.5 risk:risk=5 --set n_agents=50 dt=0.05 --seeds 500
python -m benchmarks.sites
python -m benchmarks.flocks
