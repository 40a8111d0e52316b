//! Finds what would fail in an emergency.

use std::time::{Duration, Instant};

use mcx_model::Id;
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use utoipa::ToSchema;

use crate::{
    database::{rows, sql},
    error::Result,
};

/// Of each check.
const MOST_FINDINGS: usize = 1000;
const MOST_WARNINGS: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// An alert would be refused, or not heard.
    Critical,
    Warning,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ReadinessFinding {
    pub check: String,
    pub severity: Severity,
    /// The path of what is at fault.
    pub resource: String,
    pub detail: String,
}

pub struct Check {
    pub name: &'static str,
    pub severity: Severity,
    /// It follows from the provisioning alone.
    is_static: bool,
    /// It gives a path and a sentence, and can use the tables of [`TABLES`].
    query: &'static str,
}

/// `$1` is the table that has changed and `$2` its ids, or else `$1` is empty and everything counts. Another server's
/// group is left out, since what that server allows is not known.
const TABLES: &str = r#"WITH
    alert_groups AS (SELECT g.*, a.first_area FROM groups g JOIN LATERAL (SELECT min(id) FROM areas a WHERE a."group" = g.id AND kind = 'emergency-alert'
            AND coalesce(valid_until > now(), true) AND ($1 <> 'areas' OR a.id = ANY ($2))) a (first_area) ON first_area IS NOT NULL
        WHERE controlling_psi IS NULL AND CASE $1 WHEN '' THEN true WHEN 'groups' THEN g.id = ANY ($2)
            WHEN 'areas' THEN g.id IN (SELECT "group" FROM areas WHERE id = ANY ($2))
            WHEN 'users' THEN g.id IN (SELECT owner FROM group_members WHERE "user" = ANY ($2)) ELSE false END),
    -- OFFSET 0 has each member looked up by key. Otherwise one area's write can read all users.
    members AS (SELECT m.owner, u.* FROM alert_groups g JOIN group_members m ON m.owner = g.id AND ($1 <> 'users' OR m."user" = ANY ($2)),
        LATERAL (SELECT id, permissions, dedicated_alert_group FROM users WHERE id = m."user" OFFSET 0) u),
    rules AS (SELECT * FROM alert_rules WHERE $1 = '' OR ($1 = 'alert_rules' AND id = ANY ($2))),
    participants AS (SELECT r.id AS rule, name, name ~ '^(sips?|tel):' AS is_alias, replace(replace(replace(name, '%', '\%'), '_', '\_'), '*', '%') AS pattern
        FROM (SELECT id, participants FROM rules) r, jsonb_array_elements_text(participants) name)"#;

pub const CHECKS: &[Check] = &[
    Check {
        name: "group-allows-no-alerts",
        severity: Severity::Critical,
        is_static: true,
        query: "SELECT '/areas/' || first_area, format('alert area %s is on group %s, which allows no emergency alerts', first_area, id)
            FROM alert_groups WHERE NOT emergency_alerts OR preconfigured_group_use_only OR disabled
            UNION ALL SELECT '/areas/' || min(a.id), format('alert area %s serves %s, in which group %s allows no emergency alerts', min(a.id), s, g.id)
            FROM alert_groups g JOIN areas a ON a.\"group\" = g.id AND kind = 'emergency-alert' AND coalesce(valid_until > now(), true),
                jsonb_array_elements_text(a.services) s
            WHERE g.services ? s AND NOT g.alert_services ? s GROUP BY g.id, s",
    },
    Check {
        name: "alert-group-allows-no-alerts",
        severity: Severity::Critical,
        is_static: true,
        query: "SELECT '/groups/' || g.id, format('group %s allows no emergency alerts in %s, but is the dedicated_alert_group of users such as %s', g.id, min(s), min(u.id))
            FROM users u JOIN groups g ON g.id = u.dedicated_alert_group, jsonb_array_elements_text(g.services) s
            WHERE CASE $1 WHEN '' THEN true WHEN 'groups' THEN g.id = ANY ($2) WHEN 'users' THEN u.id = ANY ($2) ELSE false END
                AND controlling_psi IS NULL AND u.services ? s AND (NOT emergency_alerts OR preconfigured_group_use_only OR disabled OR NOT alert_services ? s)
            GROUP BY g.id",
    },
    Check {
        name: "members-without-the-right",
        severity: Severity::Critical,
        is_static: true,
        query: r#"SELECT '/groups/' || g.id, format('%s of the members of group %s, such as %s, can enter alert area %s but may not raise an alert on the group', count(*), g.id, min(u.id), first_area)
            FROM alert_groups g JOIN members u ON u.owner = g.id
            WHERE u.permissions ? 'report-location' AND NOT (u.permissions ? 'activate-emergency-alert' AND coalesce(u.dedicated_alert_group = g.id, true))
            GROUP BY g.id, first_area"#,
    },
    Check {
        name: "members-who-cannot-report",
        severity: Severity::Critical,
        is_static: true,
        query: r#"SELECT '/groups/' || g.id, format('%s of the members of group %s, such as %s, may raise alerts but not report their location, so alert area %s never warns them', count(*), g.id, min(u.id), first_area)
            FROM alert_groups g JOIN members u ON u.owner = g.id
            WHERE u.permissions ? 'activate-emergency-alert' AND NOT u.permissions ?| ARRAY['report-location', 'cancel-emergency-alert-any-user']
            GROUP BY g.id, first_area"#,
    },
    Check {
        name: "no-controller",
        severity: Severity::Warning,
        is_static: true,
        query: r#"SELECT '/areas/' || first_area, format('alert area %s has no controller: no member of group %s has cancel-emergency-alert-any-user', first_area, id)
                FROM alert_groups g WHERE $1 <> 'users' AND NOT (g.open AND EXISTS (SELECT FROM users u WHERE u.permissions ? 'cancel-emergency-alert-any-user'))
                AND NOT EXISTS (SELECT FROM members u WHERE u.owner = g.id AND u.permissions ? 'cancel-emergency-alert-any-user')
            UNION ALL SELECT '/alert-rules/' || id, format('alert rule %s has no participants, so no controller is sure to hear its alerts', id)
                FROM rules r WHERE participants = '[]' AND NOT EXISTS (SELECT FROM alert_rules always WHERE always.participants <> '[]'
                    AND always.initiating_areas = '[]' AND NOT always.fallback AND NOT r.fallback AND always.label IS NOT DISTINCT FROM r.label)"#,
    },
    Check {
        name: "unknown-participant",
        severity: Severity::Critical,
        is_static: true,
        query: r#"SELECT '/alert-rules/' || rule, format('alert rule %s names %s, which is no user, and no alias that a user may hold', rule, name) FROM participants
            WHERE NOT EXISTS (SELECT FROM users WHERE NOT is_alias AND id = name COLLATE "C")
            AND NOT EXISTS (SELECT FROM functional_aliases f JOIN functional_alias_users u ON u.owner = f.id WHERE is_alias AND (uri LIKE pattern OR uri_key LIKE pattern))"#,
    },
    Check {
        name: "rule-without-a-place",
        severity: Severity::Warning,
        is_static: true,
        query: "SELECT '/alert-rules/' || id, format('alert rule %s addresses nobody by place, so no train near its alerts is warned', id)
            FROM rules WHERE label IS NULL AND areas = '[]' AND reach_s IS NULL AND radius_m IS NULL
            AND NOT EXISTS (SELECT FROM alert_rules other WHERE other.label IS NULL AND NOT other.fallback
                AND (other.areas <> '[]' OR other.reach_s IS NOT NULL OR other.radius_m IS NOT NULL)
                AND (other.initiating_areas = '[]' OR other.initiating_areas @> rules.initiating_areas))",
    },
    Check {
        name: "controller-off-duty",
        severity: Severity::Critical,
        is_static: false,
        query: "SELECT '/alert-rules/' || rule, format('nobody holds the alias %s, which alert rule %s addresses', name, rule) FROM participants WHERE is_alias
            AND NOT EXISTS (SELECT FROM activations a JOIN functional_aliases f ON f.id = a.functional_alias WHERE uri LIKE pattern OR uri_key LIKE pattern)
            UNION ALL SELECT '/alert-rules/' || rule, format('no client is bound to %s, whom alert rule %s addresses', name, rule)
                FROM participants JOIN users u ON u.id = name COLLATE \"C\"
                WHERE public_id IS NULL AND NOT EXISTS (SELECT FROM bindings b WHERE b.id > u.id || '/' AND b.id < u.id || '0')",
    },
    Check {
        name: "no-fallback-rule",
        severity: Severity::Warning,
        is_static: false,
        query: "SELECT '/alert-rules', format('users may raise ad hoc alerts in %s, but with no fallback rule one that has no position or matches nobody is refused', service)
            FROM unnest(ARRAY['mcptt', 'mcdata', 'mcvideo']) service WHERE NOT EXISTS (SELECT FROM alert_rules WHERE fallback AND services ? service)
            AND EXISTS (SELECT FROM users WHERE permissions ? 'activate-adhoc-group-emergency-alert' AND services ? service)",
    },
    Check {
        name: "no-node",
        severity: Severity::Critical,
        is_static: false,
        query: "SELECT '/nodes', 'no Kamailio node is running' WHERE NOT EXISTS (SELECT FROM live_nodes)",
    },
    Check {
        name: "alerts-cannot-leave",
        severity: Severity::Critical,
        is_static: false,
        query: r#"SELECT '/nodes', format('%s of node %s', what, id) FROM nodes JOIN live_nodes USING (id),
            (VALUES ('mcx_self_test_heard', 'nobody has heard the last self-test'), ('mcx_next_hops_up', 'no next hop answers the requests')) AS signs (metric, what)
            WHERE metrics @> jsonb_build_array(jsonb_build_object('name', metric, 'value', 0))"#,
    },
];

async fn run(
    database: &impl ConnectionTrait,
    checks: impl Iterator<Item = &Check>,
    table: &str,
    ids: &[Id],
) -> Result<Vec<ReadinessFinding>> {
    let checks: Vec<&Check> = checks.collect();
    let parts = checks.iter().enumerate().map(|(at, check)| {
        format!("(SELECT json_build_array({at}, path, detail) FROM ({}) found (path, detail) ORDER BY path LIMIT {MOST_FINDINGS})", check.query)
    });
    let query = format!("{TABLES} {}", parts.collect::<Vec<_>>().join(" UNION ALL "));
    let ids: Vec<String> = ids.iter().map(Id::to_string).collect();
    let found = rows::<(usize, String, String)>(database, sql(query, [table.into(), ids.into()])).await?;
    let finding = |(at, resource, detail): (usize, _, _)| ReadinessFinding {
        check: checks[at].name.into(),
        severity: checks[at].severity,
        resource,
        detail,
    };
    Ok(found.into_iter().map(finding).collect())
}

pub async fn findings(database: &impl ConnectionTrait) -> Result<Vec<ReadinessFinding>> {
    run(database, CHECKS.iter(), "", &[]).await
}

/// What is wrong with the provisioning, as far as these rows of `table` have a part in it.
pub async fn warnings(database: &impl ConnectionTrait, table: &str, ids: &[Id]) -> Result<Vec<String>> {
    if ids.is_empty() || !["areas", "groups", "users", "alert_rules"].contains(&table) {
        return Ok(Vec::new());
    }
    let found = run(database, CHECKS.iter().filter(|check| check.is_static), table, ids).await?;
    Ok(found
        .into_iter()
        .take(MOST_WARNINGS)
        .map(|finding| format!("readiness: {}", finding.detail))
        .collect())
}

/// The findings for the metrics, which are looked for in at most a twentieth of the time.
#[derive(Default)]
pub struct Cache(Mutex<Option<(Instant, Vec<ReadinessFinding>)>>);

impl Cache {
    pub async fn findings(&self, database: &impl ConnectionTrait) -> Result<Vec<ReadinessFinding>> {
        const QUICK: Duration = Duration::from_millis(100);
        let (mut held, started) = (self.0.lock().await, Instant::now());
        if let Some((_, found)) = held.as_ref().filter(|(good_until, _)| started < *good_until) {
            return Ok(found.clone());
        }
        let found = findings(database).await?;
        *held = Some((Instant::now() + started.elapsed().saturating_sub(QUICK) * 20, found.clone()));
        Ok(found)
    }
}
