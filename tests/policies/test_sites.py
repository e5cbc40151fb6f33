import pytest

from edgeproxy.errors import UserError
from edgeproxy.loader.entry_points import load_policy

A_AND_B = {"a": ("b",), "b": ("a",), "c": ()}


def neighbours(tmp_path, text, encoding="utf-8"):
    (tmp_path / "sites.csv").write_text(text, encoding, newline="")
    policy = load_policy("robr", {"sites_file": "sites.csv"}, {"sites_file": str(tmp_path)})
    return policy.first_limits().siblings


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,radius\na,0,0,500.5\nb,1000,0,500\nc,0,-1001,500\n",
        "name,x,y\na,0,0\nb,1399,0\nc,0,1401",
        "Our sites\r\n\r\n Site ;Radius (m);X;Y;Note\r\n"
        "a;500,5;0;0;roof\r\n;;;\r\nb;500;1e3;0\r\nc;5;0;9999",
        '# comment\ncell\tx\ty\n"a"\t0\t0\nb\t0\t0\n# d\t0\t0\nc\t0\t5000\n',
        # At 60 degrees north, 0.02 degrees are 1,112 m to the east and 2,224 m to the north.
        "name,latitude,longitude,radius\na,60,179.99,557\nb,60,-179.99,557\nc,60.02,179.99,1660\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_site_list_is_read_however_it_was_saved(tmp_path, text, encoding):
    assert neighbours(tmp_path, text, encoding) == A_AND_B


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "has no header"),
        ("a,0,0\n", "has no header"),
        ("name,x,y\n", "lists no site"),
        ("name,x,y\na,0,0\na,1,1", "line 3: the site 'a' is listed twice"),
        ("name,x,y\n,0,0", "line 2: it has no name"),
        ("name,x,y\na,0", "line 2: a site has either x and y"),
        ("name,x,y\na,1,5,2,5", "line 2: it has 5 fields"),
        ("name,x,y\na,0,nan", "line 2: y must be a plain number"),
        ("name;x;y\na;1.500;0", "line 2: x '1.500' could be thousands"),
        ('name,x,y\na,"1,500",0', "line 2: x '1,500' could be thousands"),
        ("name,x,y,radius\na,0,0,0", "line 2: radius must be from"),
        ("name,x,y,radius_km\na,0,0,1", "line 1: 'radius_km' must be called radius"),
        ("name,x,y,x\na,0,0,1", "line 1: two columns give the x"),
        ("name,lat,lon\na,91,0", "line 2: lat must be from -90 to 90"),
        ("name,lat,lon,x,y\na,1,0,,\nb,,,1,1", "'a' has lat and lon, and others x and y"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, complaint):
    with pytest.raises(UserError, match=complaint):
        neighbours(tmp_path, text)
