"""Writes the chart's Grafana dashboards into the folder that is given. `make generate` runs this."""

import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

Panel = stat.Panel | timeseries.Panel

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")

# Selectors, from the widest to the narrowest. A pair of regions is shown when its target is selected.
ACCOUNT = 'namespace=~"$namespace", account="$account"'
REGION = f'{ACCOUNT}, region=~"$region"'
CONTAINER = f'{ACCOUNT}, container=~"$container"'
BOTH = f'{REGION}, container=~"$container"'
TARGET = f'{ACCOUNT}, target_region=~"$region"'
TARGET_CONTAINER = f'{TARGET}, container=~"$container"'

PAIR = "source_region, target_region"
PAIR_NAME = "{{source_region}} → {{target_region}}"
CONTAINER_NAME = "{{database}}/{{container}}"


def rate(metric: str, selector: str, by: str) -> str:
    return f"sum by ({by}) (rate({metric}{{{selector}}}[$__rate_interval]))"


def increase(metric: str, selector: str, by: str) -> str:
    return f"sum by ({by}) (increase({metric}{{{selector}}}[$__rate_interval]))"


def quantile(share: float, metric: str, selector: str, by: str) -> str:
    return f"histogram_quantile({share}, {rate(f'{metric}_bucket', selector, f'{by}, le')})"


def query(expression: str, legend: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).ref_id("A").expr(expression).legend_format(legend)


def thresholds(steps: dict[float, str], base: str) -> dashboard.ThresholdsConfig:
    rising = [model.Threshold(value, color) for value, color in steps.items()]
    return (
        dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps([model.Threshold(None, base), *rising])
    )


def figure(
    title: str, about: str, expression: str, unit: str, steps: dict[float, str], legend: str = "", base: str = "green"
) -> stat.Panel:
    """The present value. An instant query, so that a series that has ended does not linger."""
    return (
        stat.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(query(expression, legend).instant())
        .unit(unit)
        .thresholds(thresholds(steps, base))
        .color_mode(styles.BigValueColorMode.BACKGROUND)
        .graph_mode(styles.BigValueGraphMode.NONE)
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME if legend else styles.BigValueTextMode.VALUE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .span(8)
        .height(4)
    )


def graph(title: str, about: str, expression: str, unit: str, legend: str) -> timeseries.Panel:
    return (
        timeseries.Panel()
        .title(title)
        .description(about)
        .datasource(SOURCE)
        .with_target(query(expression, legend).range())
        .unit(unit)
        .min(0)
        .fill_opacity(10)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(styles.LegendDisplayMode.LIST)
            .placement(styles.LegendPlacement.BOTTOM)
        )
        .tooltip(common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI).sort(styles.SortOrder.DESCENDING))
        .span(8)
        .height(8)
    )


def variable(name: str, series: str, several: bool = True) -> dashboard.QueryVariable:
    choice = (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({series}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    if not several:
        return choice
    # `.*` also matches a series that lacks the label, such as the witness's, which has no region.
    everything = model.VariableOption(text="All", value="$__all")
    return choice.multi(True).include_all(True).all_value(".*").current(everything)


def board(name: str, title: str, rows: dict[str, list[Panel]]) -> model.Dashboard:
    others = dashboard.DashboardLink("Orrery").type(model.DashboardLinkType.DASHBOARDS).tags(["orrery"])
    built = (
        dashboard.Dashboard(f"Orrery: {title}")
        .uid(f"orrery-{name}")
        .tags(["orrery"])
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(variable("namespace", "orrery_hub_epoch"))
        .with_variable(variable("account", 'orrery_hub_epoch{namespace=~"$namespace"}', several=False))
        .with_variable(variable("region", f"orrery_hub_epoch{{{ACCOUNT}}}"))
        .with_variable(variable("container", f"orrery_partition_has_leader{{{ACCOUNT}}}"))
    )
    number = 0
    for heading, panels in rows.items():
        built.with_row(dashboard.Row(heading).id(number := number + 1))
        for panel in panels:
            built.with_panel(panel.id(number := number + 1))
    return built.build()


# The panels that stand on more than one dashboard.


def regions() -> stat.Panel:
    words = {"0": model.ValueMappingResult(text="down"), "1": model.ValueMappingResult(text="up")}
    about = "As the catalog's leader sees them. No data means that the catalog has no leader."
    expression = f"max by (region) (orrery_region_up{{{REGION}}})"
    panel = figure("Regions", about, expression, "none", {1: "green"}, "{{region}}", base="red")
    return panel.mappings([model.ValueMap(words)])


def hub() -> stat.Panel:
    about = "The region that orders writes, and its epoch. Two of them means that some nodes have missed a failover."
    expression = f"max by (hub) (orrery_hub_info{{{ACCOUNT}}} * ignoring (hub) group_left orrery_hub_epoch)"
    return figure("Hub and epoch", about, expression, "none", {}, "{{hub}}", base="blue")


def behind() -> stat.Panel:
    about = "The age of the oldest write that the region lacks: the live RPO."
    expression = f"max by (target_region) (orrery_unreplicated_age_seconds{{{TARGET_CONTAINER}}})"
    return figure("Behind by", about, expression, "s", {5: "orange", 900: "red"}, "{{target_region}}")


def at_risk() -> stat.Panel:
    about = "The most writes of the region that any other region lacks."
    by_pair = f"sum by ({PAIR}) (orrery_unreplicated_writes{{{TARGET_CONTAINER}}})"
    expression = f"max by (source_region) ({by_pair})"
    return figure("Writes at risk", about, expression, "short", {1000: "orange"}, "{{source_region}}")


def waiting() -> stat.Panel:
    about = "Entries in the conflicts feeds. Every region has the same ones, and each counts once."
    return figure("Conflicts waiting", about, f"sum(orrery_conflict_feed_depth{{{CONTAINER}}})", "short", {1: "orange"})


def discarded() -> stat.Panel:
    about = "Acknowledged writes that lost to another in the time shown, as Prometheus estimates it."
    expression = f"round(sum(increase(orrery_lww_discarded_writes_total{{{CONTAINER}}}[$__range])))"
    return figure("Discarded by last-writer-wins", about, expression, "short", {1: "red"})


def overview() -> dict[str, list[Panel]]:
    requests: list[Panel] = [
        graph(
            "Requests by operation",
            "",
            rate("orrery_requests_total", BOTH, "operation"),
            "reqps",
            "{{operation}}",
        ),
        graph(
            "Requests by status",
            "408 is a write of unknown outcome, and 503 a request that certainly changed nothing.",
            rate("orrery_requests_total", BOTH, "status"),
            "reqps",
            "{{status}}",
        ),
        graph(
            "p99 latency",
            "In the gateway, over all containers.",
            quantile(0.99, "orrery_request_duration_seconds", REGION, "operation"),
            "s",
            "{{operation}}",
        ),
        graph(
            "Request units a second",
            "",
            rate("orrery_request_units_total", BOTH, "database, container"),
            "short",
            CONTAINER_NAME,
        ),
        graph(
            "Share of provisioned request units",
            "Only containers and databases that state a throughput have one.",
            rate("orrery_request_units_total", BOTH, "region, offer")
            + f" / max by (region, offer) (orrery_provisioned_request_units_per_second{{{BOTH}}})",
            "percentunit",
            "{{offer}} in {{region}}",
        ),
        graph("429s by cause", "", rate("orrery_throttled_requests_total", BOTH, "cause"), "reqps", "{{cause}}"),
    ]
    nodes: list[Panel] = [
        graph(
            "Replicas out of sync",
            "A partition of four replicas stops when two are out.",
            f"sum by (region) (orrery_partition_replicas{{{BOTH}}} - orrery_partition_replicas_in_sync)",
            "short",
            "{{region}}",
        ),
        graph("Leaders", "", f"sum by (node) (orrery_leaders{{{REGION}}})", "short", "{{node}}"),
        graph("Elections", "", increase("orrery_elections_total", REGION, "group"), "short", "{{group}}"),
        graph(
            "Replication threads busy",
            "100% is one core. One partition can use no more than that.",
            rate("orrery_replication_turn_duration_seconds_sum", REGION, "node"),
            "percentunit",
            "{{node}}",
        ),
        graph("p99 fsync", "", quantile(0.99, "orrery_fsync_duration_seconds", REGION, "node"), "s", "{{node}}"),
        graph("Memory", "", f"max by (node) (process_resident_memory_bytes{{{REGION}}})", "bytes", "{{node}}"),
        graph(
            "Volume in use",
            "",
            f"max by (node) (1 - orrery_disk_available_bytes{{{REGION}}} / orrery_disk_capacity_bytes)",
            "percentunit",
            "{{node}}",
        ).max(1),
        graph(
            "Size of the items",
            "One copy, without indexes and logs.",
            f"max without (region) (sum by (region, database, container) (orrery_partition_item_bytes{{{BOTH}}}))",
            "bytes",
            CONTAINER_NAME,
        ),
        graph(
            "Certificates expire in",
            "",
            f"min by (certificate) (orrery_certificate_expiry_timestamp_seconds{{{REGION}}}) - time()",
            "s",
            "{{certificate}}",
        ),
    ]
    return {
        "Now": [regions(), behind(), at_risk(), hub(), waiting(), discarded()],
        "Requests": requests,
        "Nodes": nodes,
    }


def replication() -> dict[str, list[Panel]]:
    latency = "orrery_replication_latency_seconds"
    silent = "Over all containers. A cut link gives no samples, so look at the unreplicated writes too."
    lag: list[Panel] = [
        graph("p50 replication latency", silent, quantile(0.5, latency, TARGET, PAIR), "s", PAIR_NAME),
        graph("p99 replication latency", silent, quantile(0.99, latency, TARGET, PAIR), "s", PAIR_NAME),
        graph(
            "Round trip to the hub",
            "",
            f"max by (region) (orrery_region_hub_round_trip_seconds{{{REGION}}})",
            "s",
            "{{region}}",
        ),
        graph(
            "Age of unreplicated writes",
            "The live RPO. It keeps rising during a cut.",
            f"max by ({PAIR}) (orrery_unreplicated_age_seconds{{{TARGET_CONTAINER}}})",
            "s",
            PAIR_NAME,
        ),
        graph(
            "Unreplicated writes",
            "What the target would lack if the source were lost now.",
            f"sum by ({PAIR}) (orrery_unreplicated_writes{{{TARGET_CONTAINER}}})",
            "short",
            PAIR_NAME,
        ),
        graph("Writes replicated", "", rate(f"{latency}_count", TARGET, PAIR), "wps", PAIR_NAME),
    ]
    consistency: list[Panel] = [
        graph(
            "Probability that a read sees a write",
            "Made in another region, this long after the write: for the worst pair, over the last minute.",
            f"min by (after_seconds) (orrery_pbs_probability{{{TARGET}}})",
            "percentunit",
            "after {{after_seconds}} s",
        ).max(1),
        graph(
            "Share of K and T in use",
            "Only under BoundedStaleness. Writes are throttled near 100%.",
            f"max by (region, bound) (orrery_staleness_used_ratio{{{BOTH}}})",
            "percentunit",
            "{{bound}} in {{region}}",
        ),
        graph(
            "Requests by consistency level",
            "",
            rate("orrery_requests_total", BOTH, "consistency"),
            "reqps",
            "{{consistency}}",
        ),
    ]
    failover: list[Panel] = [
        graph("Failovers", "", increase("orrery_failovers_total", ACCOUNT, "kind"), "short", "{{kind}}"),
        graph(
            "Stranded writes",
            "Acknowledged by the region, and undone by a failover. They are in the conflicts feed.",
            increase("orrery_stranded_writes_total", BOTH, "region"),
            "short",
            "{{region}}",
        ),
        graph(
            "Session tokens waived",
            "Requests that were served without writes that are stranded in an offline region.",
            rate("orrery_session_tokens_waived_total", BOTH, "region"),
            "reqps",
            "{{region}}",
        ),
    ]
    return {"Now": [regions(), behind(), at_risk()], "Lag": lag, "Consistency": consistency, "Failover": failover}


def conflicts() -> dict[str, list[Panel]]:
    def counted(title: str, about: str, metric: str) -> timeseries.Panel:
        return graph(title, about, increase(metric, CONTAINER, "database, container"), "short", CONTAINER_NAME)

    age = f"orrery_conflict_feed_oldest_age_seconds{{{CONTAINER}}}"
    oldest = figure("Oldest conflict", "How long the oldest entry has waited.", f"max({age})", "s", {300: "orange"})
    arising: list[Panel] = [
        graph(
            "Conflicts by type and outcome",
            "The hub decides them all, so the choice of regions changes nothing on this dashboard.",
            increase("orrery_conflicts_total", CONTAINER, "type, outcome"),
            "short",
            "{{type}}, {{outcome}}",
        ),
        counted("Writes discarded", "By last-writer-wins.", "orrery_lww_discarded_writes_total"),
        counted(
            "Batches that partly lost", "Some items won a conflict, and others lost.", "orrery_partial_batches_total"
        ),
    ]
    feed: list[Panel] = [
        graph(
            "Feed depth",
            "",
            f"sum by (database, container) (orrery_conflict_feed_depth{{{CONTAINER}}})",
            "short",
            CONTAINER_NAME,
        ).span(12),
        graph("Age of the oldest entry", "", f"max by (database, container) ({age})", "s", CONTAINER_NAME).span(12),
        counted("Entries drained", "", "orrery_drained_conflicts_total"),
        counted("Drainer failures", "The entry stays, and is tried again.", "orrery_drainer_failures_total"),
        counted("Procedure failures", "The conflict goes to the feed.", "orrery_resolver_failures_total"),
    ]
    return {"Now": [waiting(), oldest, discarded()], "Conflicts": arising, "Feed": feed}


def main(folder: Path) -> None:
    for name, title, rows in [
        ("overview", "overview", overview()),
        ("replication", "replication and consistency", replication()),
        ("conflicts", "conflicts", conflicts()),
    ]:
        text = JSONEncoder(sort_keys=True, indent=1).encode(board(name, title, rows))
        (folder / f"{name}.json").write_text(f"{text}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
