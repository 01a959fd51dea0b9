//! Each form that is followed, and each that is not. Real databases judge generated ones in the tests across the parts.

use serde_json::{Value, json};

use super::*;
use crate::dialect::Dialect::{MySql, Postgres, SqlServer, Sqlite};

const ALL: &[Dialect] = &[Postgres, MySql, Sqlite, SqlServer];

fn keys(sql: &str, dialect: Dialect) -> Keys {
    let declared = [("k", KeyType::Integer), ("name", KeyType::Text), ("u", KeyType::Uuid)];
    let columns = KeyColumn::all(&declared.map(|(name, kind)| (name.to_owned(), kind)).into());
    Keys::of(sql, dialect, Verb::Other, &columns).unwrap_or_default()
}

/// The values of a column of `t`, with a space between each two, or `-`.
fn bound_values(sql: &str, dialect: Dialect, column: &str, bound: Value) -> String {
    let bound = Parameters::from_json(bound.as_array().unwrap());
    keys(sql, dialect).values("t", column, &bound).map_or("-".into(), |values| values.join(" "))
}

#[track_caller]
fn check(dialects: &[Dialect], cases: &[(&str, &str)]) {
    for (&dialect, (sql, expected)) in dialects.iter().flat_map(|dialect| cases.iter().map(move |case| (dialect, case)))
    {
        assert_eq!(bound_values(sql, dialect, "k", json!([])), *expected, "{dialect}: {sql}");
    }
}

#[test]
fn equalities_that_must_hold_bound_a_table() {
    check(
        ALL,
        &[
            ("select * from t where k = 7", "7"),
            ("SELECT * FROM Shop.T AS o WHERE (o.K) = (007) AND n > 1 ORDER BY a OR b", "7"),
            ("select * from t where -7 = t.k", "-7"),
            ("select * from t where k = '7'", "7"),
            ("select t.* from t where (a = 1 or b = 2) and (n between 1 and 2 and k in (8, 7, 8))", "7 8"),
            ("select * from t where k in (1, 2, 3) and k = 2", "2"),
            ("select * from t where k = 1 union all select * from t where k = 2", "1 2"),
            ("select * from t where k = 1; delete from t where k = 2;", "1 2"),
            ("with x as (select * from t where k = 7) select * from x", "7"),
            ("select * from (select * from t where k = 7) x", "7"),
            ("begin; set local a = 'b'; update t set a = 1 where k = 7; commit", "7"),
            ("select * from t where (a, k) = (1, 7)", "7"),
            ("select * from t where (k, a) in ((7, 1), (8, f(1, 2)))", "7 8"),
            ("select * from t where t.k = 7 and a in (select a from t where t.k = 8)", "7 8"),
            ("insert into t (a, k) select t.a, t.k from t where t.k = 7", "7"),
            ("select * from ((t inner join x on (x.id = t.id)) left join y on (y.id = t.id)) where (t.k = 7)", "7"),
            ("select count(*) as t from t where k = 7 group by a having a = 1 or b = 2", "7"),
        ],
    );
    check(
        &[Postgres, MySql],
        &[("select * from t where k = 7 limit 1 for update of t", "7"), ("explain select * from t where k = 7", "7")],
    );
    check(&[Postgres], &[("select * from only \"t\" where \"k\" = any (array[7::bigint, cast('8' as int)])", "7 8")]);
    check(&[MySql], &[("select * from `t` force index (i) where `K` = 7 and d > now() - interval 1 day", "7")]);
    check(&[SqlServer], &[("select top (1) * from [dbo].[t] with (nolock) where [k] = 7 option (recompile)", "7")]);
}

#[test]
fn nothing_else_does() {
    let conditions = [
        "k = 7 or a = 1",
        "k = 7 or k = 8",
        "a = 1 or b = 2 and k = 7",
        "not k = 7",
        "not (k = 7 and a = 1)",
        "k not in (7)",
        "k <> 7",
        "k >= 7",
        "k = 7 + 1",
        "k + 1 = 7",
        "- k = 7",
        "abs(k) = 7",
        "k = 7.0",
        "k = 0x7",
        "k = 7e0",
        "k = '7a'",
        "k = '7' '0'",
        "k = null",
        "k = a",
        "k in (7, a)",
        "k in ()",
        "k in (select 7)",
        "k = (select 7)",
        "k = 7 is null",
        "k = 7 = false",
        "(k = 7) is false",
        "a between 1 and k = 7",
        "case when a and k = 7 and b then 1 end = 1",
        "coalesce(k = 7, true)",
        "k = 99999999999999999999",
        "x.k = 7",
        "k = 7 and offset = 1 or b",
        "k = 7 /*",
        "case when end = 1 and k = 7 and b then 1 end",
        "k = 7 and a is distinct from b or c",
        "k = 7) or (1 = 1",
        "exists (select 1 from x where k = 7)",
        "not exists (select 1 from x where t.k = 7)",
        "k = 7 and a in (select a from t)",
        "k = 7; select * from t",
        "k = 7; call purge()",
        "k = 7 union select * from t",
        "(a, k) = (7, b)",
        "(a, k) in ((1, 7), (2, b))",
        "(a, k) in (select 1, 7)",
        "t.k = 7 and a in (select a from t, x join y on t.k = 7)",
    ];
    conditions.iter().for_each(|condition| check(ALL, &[(&format!("select * from t where {condition}"), "-")]));
    check(
        ALL,
        &[
            ("select k = 7 from t", "-"),
            ("select * from t group by k having k = 7", "-"),
            ("select * from (select * from t) t where k = 7", "-"),
            ("select * from t x (a, k) where k = 7", "-"),
            ("select * from t a, t b where a.k = 7", "-"),
            ("with t as (select * from t) select * from t where k = 7", "-"),
            ("select * from t where k = 7 and exists (select 1 from (x join t on 1 = 1))", "-"),
        ],
    );
    check(
        &[MySql],
        &[
            ("select * from t where a || b and k = 7", "-"),
            ("select * from t where a xor b and k = 7", "-"),
            ("select * from t where @a := 1 and k = 7", "-"),
            ("select * from t where d + interval 1 and k = 7 and 1 day", "-"),
            ("select * from t where k = 7 /*!50000 or 1 */", "-"),
            ("select * from t where k = \"7\"", "-"),
            ("select * from x o where exists (select 1 from t O where o.k = 7)", "-"),
        ],
    );
    check(
        &[Postgres],
        &[
            ("select * from t where \"K\" = 7", "-"),
            ("select * from t where k = 7::bit::int", "-"),
            ("select * from t where k = 7 union table t", "-"),
        ],
    );
    check(&[Sqlite], &[("select * from t, 't' where t.k = 7", "-"), ("select * from t where k = 7 and 1 in 't'", "-")]);
    check(
        &[SqlServer],
        &[("delete from t select 1 from x where k = 7", "-"), ("select * from t where k = 7 truncate table t", "-")],
    );
}

#[test]
fn a_join_passes_a_bound_only_to_a_side_that_it_filters() {
    check(
        ALL,
        &[
            ("select * from x join t on t.k = x.k where x.k = 7", "7"),
            ("select * from t, x, y where t.k = x.k and y.k = x.k and y.k in (7, 8)", "7 8"),
            ("select * from x left join t on t.k = x.k where x.k = 7", "7"),
            ("select * from x left outer join t on t.k = 7", "7"),
            ("select * from t right join x on t.k = 7", "7"),
            ("select * from t full join x on t.k = x.k where t.k = 7", "7"),
            ("select * from x join t using (k) where x.k = 7", "7"),
            ("select * from x where x.k = 7 and not exists (select 1 from t where t.k = x.k)", "7"),
            ("select * from x join t on t.id = x.id where x.k = 7", "-"),
            ("select * from t left join x on t.k = 7", "-"),
            ("select * from t left join x on t.k = x.k and x.k = 7", "-"),
            ("select * from x right join t on t.k = 7", "-"),
            ("select * from x full join t on t.k = 7", "-"),
            ("select * from t left join x cross join y on t.k = 7", "-"),
            ("select * from t left join x join y on t.k = 7 on 1 = 1", "-"),
            ("select * from t, x right join y on k = 7", "-"),
            ("select * from y, t join x using (k) where x.k = 7", "-"),
            ("select * from t, (x left join y on 1 = 1) where x.k = 7 and t.k = y.k", "-"),
            ("select * from t where exists (select 1 from x where x.k = 7 and x.k = t.k)", "-"),
        ],
    );
}

#[test]
fn a_write_has_the_keys_of_its_old_rows_and_its_new_ones() {
    check(
        ALL,
        &[
            ("insert into t (a, k) values (f(1, 2), 7), ('t', 8)", "7 8"),
            ("insert into t (k, a) select 7, a from x", "7"),
            ("insert into t (a, k) select a, k from x where k = 7", "7"),
            ("update t set a = a + 1, k = k where k = 7", "7"),
            ("update t set k = 8 where k = 7", "7 8"),
            ("delete from t where k = 7", "7"),
            ("insert into t values (7)", "-"),
            ("insert into t (a) values (7)", "-"),
            ("insert into t (k) values (7), (default)", "-"),
            ("insert into t (k) values (7) union select 8", "-"),
            ("insert into t (k) select 7 union select a from x", "-"),
            ("insert into t (k) select distinct 7 union all select 8 order by 1", "7 8"),
            ("insert into t (k, k) values (699 + 1, 7)", "-"),
            ("insert into t (a, k, b) select *, 7 from x", "-"),
            ("insert into t (k, a) select k, count(*) from x where k = 7", "-"),
            ("insert into t (k, a) values (7, (select max(a) from t))", "-"),
            ("update t set k = 8", "-"),
            ("update t set k = k + 1 where k = 7", "-"),
            ("update t set (a, k) = (1, 8) where k = 7", "-"),
            ("update t set a = b is distinct from c, k = a where k = 7", "-"),
        ],
    );
    check(
        &[Postgres, Sqlite],
        &[
            ("insert into t (k) values (7) on conflict do nothing returning k", "7"),
            ("insert into t (k, id) values (7, 1) on conflict (k, id) do update set k = excluded.k, a = 1", "7"),
            ("insert into t (k) values (7) on conflict (k) do update set k = 8", "7 8"),
            ("update t set a = 1 from x where t.k = x.k and x.k = 7 returning a", "7"),
            ("insert into t (k, id) values (7, 1) on conflict (id) do update set a = 1", "-"),
            ("update x set k = 8 where x.k = 7 returning (select a from t where t.k = x.k)", "-"),
        ],
    );
    check(
        &[Postgres],
        &[
            ("with gone as (delete from t where k = 7 returning *) insert into t (k) values (8)", "7 8"),
            ("delete from x using t where t.k = x.k and x.k = 7", "7"),
            ("insert into t (k) overriding system value values (7)", "7"),
            ("insert into t (k) overriding user value values (7)", "-"),
        ],
    );
    check(
        &[MySql],
        &[
            ("insert ignore t set a = 1, k = 7", "7"),
            ("delete t from t join x on x.k = t.k where x.k = 7", "7"),
            ("update x join t on x.k = t.k set t.k = 8, x.k = 9 where x.k = 7", "7 8"),
            ("replace into t (k) values (7)", "-"),
            ("insert into t (k) values (7) on duplicate key update a = 1", "-"),
        ],
    );
    check(
        &[Sqlite],
        &[("insert or replace into t (k) values (7)", "-"), ("update or replace t set id = 1 where k = 7", "-")],
    );
    check(
        &[SqlServer],
        &[
            ("insert t (k) output inserted.id values (7)", "7"),
            ("update o set k = 8 from t o where o.k = 7", "7 8"),
            ("update t set k += 1 where k = 7", "-"),
            ("update t set @old = k = 8 where k = 7", "-"),
            ("with c as (select * from t where k = 7) update c set k = 8", "-"),
        ],
    );
}

#[test]
fn what_is_not_bounded_still_shows_its_known_values_and_its_moves() {
    for (dialect, sql, known, sets_unknown) in [
        (Postgres, "update t set k = 8 where id = 1", "8", false),
        (Postgres, "update t set k = $1 where k = 7", "7", true),
        (Postgres, "update t set k = k + 1", "", true),
        (Postgres, "update t set a = k + 1", "", false),
        (Postgres, "insert into t (k) values (7), (1 + 1)", "7", true),
        (Postgres, "insert into t (k) values (7), (default), ($1)", "7", false),
        (Postgres, "insert into t values (7)", "", false),
        (Postgres, "insert into t (a, k) select x.a, k from x join y on true", "", false),
        (Postgres, "insert into t (a, k) select a, k from (values (1, 7)) x (a, k)", "", true),
        (Postgres, "insert into t (a, k) select * from unnest($1::text[], array[7, 8])", "7 8", false),
        (Postgres, "insert into t (a, k) select * from x", "", true),
        (Postgres, "insert into t (k) (select 7)", "", true),
        (Postgres, "with c as (select 7 as k) insert into t (k) select k from c", "", true),
        (Postgres, "copy t (updated_at, k) from stdin", "", false),
        (Postgres, "lock t; select k from t for update", "", false),
        (Sqlite, "update t set rowid = 8 where k = 7", "7", true),
        (Sqlite, "insert into t (oid) values (8)", "", true),
        (SqlServer, "if a = 1 update t set a = 2 where k = 7", "", false),
        (SqlServer, "if a = 1 insert t (k) values (7)", "", true),
        (SqlServer, "with c as (select k as x from t where k = 7) update c set x = 8", "7", true),
        (MySql, "insert into t (k) values (7) as new on duplicate key update k = new.k", "7", false),
        (Postgres, "do $$ begin update t set k = 8; end $$", "", true),
        (
            Postgres,
            "merge into t using x on 1 = 1 when matched then update set k = x.k when not matched then insert (k) values (7)",
            "7",
            true,
        ),
        (MySql, "insert into t (k) values (7) on duplicate key update k = values(k)", "7", false),
        (MySql, "insert into t (k) values (7) on duplicate key update k = a", "7", true),
    ] {
        let keys = keys(sql, dialect);
        assert_eq!(keys.values("t", "k", Parameters::NONE), None, "{sql}");
        assert_eq!(keys.known_values("public.T", "K", Parameters::NONE).join(" "), known, "{sql}");
        assert_eq!(keys.sets_unknown_value("t", "k", Parameters::NONE), sets_unknown, "{sql}");
    }
}

#[test]
fn a_bound_value_counts_if_it_is_surely_that_parameter_and_has_the_key_s_type() {
    for (dialect, sql, bound, expected) in [
        (Postgres, "select $1 from t where k in ($3::int8, $2)", json!([1, 2, 3]), "2 3"),
        (Postgres, "select * from t where k = any ($1::bigint[])", json!([[8, 7]]), "7 8"),
        (Postgres, "select * from t where k = any ($1)", json!([[]]), "-"),
        (Postgres, "select * from t where k = any ($1)", json!([7]), "-"),
        (Postgres, "select * from t where k = $1", json!([[7]]), "-"),
        (Postgres, "select * from t where k = $1", json!(["7"]), "-"),
        (Postgres, "select * from t where k in ($1, $2)", json!([7, null]), "-"),
        (MySql, "select '?', ? from t /* ? */ where k = ?", json!([1, 2]), "2"),
        (Sqlite, "select ?2 from t where k = $1", json!([1, 2]), "1"),
        (Sqlite, "select ?2 from t where k = ?", json!([1, 2, 3]), "-"),
        (SqlServer, "select * from t where @P2 = k", json!([1, 2]), "2"),
        (SqlServer, "select @P1 += 1; select * from t where k = @P1", json!([1]), "-"),
    ] {
        assert_eq!(bound_values(sql, dialect, "k", bound), expected, "{dialect}: {sql}");
    }
    assert_eq!(keys("update t set secret = $1 where k = $3 and token = $2", Postgres).parameters, [2]);
}

#[test]
fn texts_and_uuids_are_taken_only_in_forms_that_have_one_meaning() {
    let of = |column, literal: &str| {
        bound_values(&format!("select * from t where {column} = {literal}"), MySql, column, json!([]))
    };
    assert_eq!(of("name", "N'O''Neil'"), "O'Neil");
    assert_eq!(of("u", "'6BA7B810-9dad-11d1-80b4-00c04fd430c8'"), "6ba7b810-9dad-11d1-80b4-00c04fd430c8");
    for literal in
        ["7", "'a\\tb'", "\"a\"", "x'61'", "_latin1'a'", "'a' collate latin1_bin", &format!("'{}'", "a".repeat(257))]
    {
        assert_eq!(of("name", literal), "-", "{literal}");
    }
    assert_eq!(of("u", "'6ba7b8109dad11d180b400c04fd430c8'"), "-");
}

#[test]
fn a_bulk_insert_is_read_and_a_text_past_a_limit_is_not() {
    let insert = |rows: usize, keys: usize| {
        let rows: Vec<String> = (0..rows).map(|row| format!("({}, 'x')", row % keys)).collect();
        bound_values(&format!("insert into t (k, a) values {}", rows.join(",")), Postgres, "k", json!([]))
    };
    assert_eq!(insert(50_000, 2), "0 1");
    assert_eq!(insert(MAX_VALUES, usize::MAX), "-");
    let many = Vec::from_iter((0..=MAX_VALUES).map(|key| format!("({key})"))).join(",");
    for rows in [many, "(7),".repeat(300_000) + "(8)"] {
        assert!(keys(&format!("insert into t (k) values {rows}"), Postgres).sets_unknown_value(
            "t",
            "k",
            Parameters::NONE
        ));
    }
    check(
        ALL,
        &[
            (&format!("select * from t where {}k = 7{}", "(".repeat(10_000), ")".repeat(10_000)), "-"),
            (&format!("select * from t{} where k = 7", ", x".repeat(10_000)), "-"),
        ],
    );
}

#[test]
fn no_jumble_of_tokens_panics() {
    let words = "select insert into update delete merge from t x . k = 7 $1 ? ( ) ( ) , ; and in on using join left as set values \
                 where with case end when then conflict duplicate output top or any [ ] :: cast interval of union 'a' apply index";
    let (words, mut random): (Vec<&str>, _) = (words.split_whitespace().collect(), fastrand::Rng::with_seed(7));
    let starts =
        ["", "select * from t", "insert into t (k)", "update t set", "delete from t", "merge into t using x on 1 when"];
    let mut found = 0;
    for _ in 0..40_000 {
        let rest: Vec<&str> = (0..random.usize(..9)).map(|_| words[random.usize(..words.len())]).collect();
        let ending = ["", " where k = 7"][random.usize(..2)];
        let sql = format!("{} {}{ending}", starts[random.usize(..starts.len())], rest.join(" "));
        found += keys(&sql, ALL[random.usize(..ALL.len())]).uses.len();
    }
    assert!(found > 1000, "{found}");
}
