//! No modules of one parent import each other in a circle, and crates that list their modules in
//! layers keep to that order. What a macro imports is not seen.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{Item, ItemMod, ItemUse, UseTree, visit::Visit};

/// The names from the crate's root down.
type ModulePath = Vec<String>;

#[derive(Default)]
struct Crate {
    /// In the order in which they are declared.
    modules: Vec<ModulePath>,
    /// Which module names which path.
    uses: Vec<(ModulePath, ModulePath)>,
    /// Where each name that a module imports comes from, so that no circle hides behind a re-export.
    imported: BTreeMap<ModulePath, ModulePath>,
}

struct Reader<'a> {
    found: &'a mut Crate,
    /// The directory of the crate's root, or `None` where all modules are written inline.
    source: Option<&'a Path>,
    module: ModulePath,
}

impl Reader<'_> {
    fn read(&mut self, items: &[Item]) {
        for item in items {
            if let Item::Mod(child) = item {
                self.found.modules.push([&self.module[..], &[child.ident.to_string()]].concat());
            }
        }
        items.iter().for_each(|item| self.visit_item(item));
    }

    /// Notes a path, if it leads into this crate, and gives it from the root.
    fn note(&mut self, written: &[String]) -> Option<ModulePath> {
        let mut path = self.module.clone();
        let first = written.first()?;
        let is_child = self.found.modules.contains(&[&path[..], std::slice::from_ref(first)].concat());
        if !is_child && !["crate", "super", "self"].contains(&first.as_str()) {
            return None;
        }
        for name in written {
            match name.as_str() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" => {}
                _ => path.push(name.clone()),
            }
        }
        self.found.uses.push((self.module.clone(), path.clone()));
        Some(path)
    }

    fn note_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        let (path, name) = match tree {
            UseTree::Path(step) => return self.note_tree(&with(&step.ident), &step.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|item| self.note_tree(prefix, item)),
            UseTree::Glob(_) => return drop(self.note(prefix)),
            UseTree::Name(leaf) => (with(&leaf.ident), &leaf.ident),
            UseTree::Rename(leaf) => (with(&leaf.ident), &leaf.rename),
        };
        if let Some(origin) = self.note(&path) {
            self.found.imported.insert([&self.module[..], &[name.to_string()]].concat(), origin);
        }
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, child: &ItemMod) {
        if child.ident == "tests" {
            return;
        }
        self.module.push(child.ident.to_string());
        match (&child.content, self.source) {
            (Some((_, items)), _) => self.read(items),
            (None, Some(source)) => {
                let stem = source.join(self.module.join("/"));
                let file = if stem.is_dir() { stem.join("mod.rs") } else { stem.with_extension("rs") };
                self.read(&syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap().items);
            }
            (None, None) => {}
        }
        self.module.pop();
    }

    fn visit_item_use(&mut self, import: &ItemUse) {
        self.note_tree(&[], &import.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.note(&path.segments.iter().map(|segment| segment.ident.to_string()).collect::<Vec<_>>());
        }
        syn::visit::visit_path(self, path);
    }
}

/// Each import between two modules of one parent that is part of a circle, or that goes against the layers.
fn faults(root: &str, source: Option<&Path>) -> Vec<String> {
    let mut found = Crate::default();
    Reader { found: &mut found, source, module: Vec::new() }.read(&syn::parse_file(root).unwrap().items);
    let mut edges: BTreeSet<(&[String], &[String])> = BTreeSet::new();
    for (user, named) in &found.uses {
        let origin = (1..=named.len()).find_map(|length| found.imported.get(&named[..length]));
        let target = origin.unwrap_or(named);
        let shared = user.iter().zip(target).take_while(|(a, b)| a == b).count();
        if let Some((from, to)) = user.get(..=shared).zip(target.get(..=shared))
            && found.modules.iter().any(|module| module == to)
        {
            edges.insert((from, to));
        }
    }
    let rank = |module: &[String]| found.modules.iter().position(|declared| declared == module);
    let is_layered = root.contains("only those listed before it");
    let upward: Vec<_> = edges
        .iter()
        .copied()
        .filter(|(from, to)| is_layered && from.len() == 1 && rank(from) < rank(to))
        .collect();
    // What nothing leads to, or what leads nowhere, is in no circle.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| before.iter().any(|e| e.1 == *from) && before.iter().any(|e| e.0 == *to));
        if edges == before {
            edges.extend(upward);
            return edges
                .iter()
                .map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::")))
                .collect();
        }
    }
}

#[test]
fn a_circle_is_found_even_through_a_re_export() {
    let root =
        "pub use b::B; mod a { use crate::B; } mod b { fn f() { super::a::g() } } mod c { use crate::a; }";
    assert_eq!(faults(root, None), ["a -> b", "b -> a"]);
}

#[test]
fn an_import_against_the_layers_is_found() {
    let root = "//! Each uses only those listed before it.\nmod a { use crate::b; } mod b {} mod c { use crate::b; }";
    assert_eq!(faults(root, None), ["a -> b"]);
}

#[test]
fn the_module_and_the_api_have_no_import_circle() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let (mut found, mut crates) = (Vec::new(), 0);
    for top in ["plugin", "admin-api"].map(|name| project.join(name)) {
        let nested = fs::read_dir(&top).unwrap().map(|entry| entry.unwrap().path());
        for source in nested.chain([top.clone()]).map(|folder| folder.join("src")) {
            if let Ok(root) = fs::read_to_string(source.join("lib.rs")) {
                crates += 1;
                let place = source.strip_prefix(&project).unwrap().display();
                found.extend(faults(&root, Some(&source)).iter().map(|edge| format!("{place}: {edge}")));
            }
        }
    }
    assert!(found.is_empty() && crates > 2, "in {crates} crates: {found:#?}");
}
